package admin

import (
	"cmp"
	"errors"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Files are read a batch at a time, which has room for whole packs.
const (
	examineFiles = 4096
	examineBytes = 1 << 30
)

// An examiner takes the sums of regular files, or verifies them. It answers in the order of the walk.
type examiner struct {
	*walk
	request *controlpb.FilesRequest
	meter   progressMeter
	// algorithm is for SUM, and dryRun for VERIFY.
	algorithm digest.Algorithm
	dryRun    bool

	queue []*examined
	// unread is the size of the files in the queue that have no result, and queued that of all their paths.
	unread uint64
	queued int
}

type examined struct {
	item
	result *agentpb.Examination
}

func newExaminer(request *controlpb.FilesRequest, w *walk, readOnly bool) (e *examiner, err error) {
	e = &examiner{walk: w, request: request, meter: progressMeter{walk: w, wanted: request.Progress}, dryRun: readOnly}
	if request.Verb == controlpb.Verb_SUM {
		e.algorithm, err = digest.ParseAlgorithm(request.Algorithm)
	}
	return e, err
}

func (e *examiner) apply(it item) error { return e.eachFile(it, e.request.Recursive, e.enqueue) }

func (e *examiner) enqueue(it item) error {
	// A sum tells of the contents, so it takes the same permission as they do.
	if err := e.session.Permitted(e.ctx, it.Ino, inode.MayRead); err != nil {
		return e.fail(it, err)
	}
	if e.member.Node.OpenRefs.Mapped(it.Ino) {
		e.member.Node.Revoker.Invalidate(it.Ino) // stores to a mapping raise the version only when they are written back
	}
	f := &examined{item: it}
	if e.request.Verb == controlpb.Verb_SUM {
		f.result = e.storedSum(&it)
	}
	if f.result == nil {
		e.unread += it.Size
	}
	e.meter.add(it.Size, false)
	e.queue = append(e.queue, f)
	e.queued += len(it.below)
	if len(e.queue) < examineFiles && e.unread < examineBytes && e.queued < BatchBytes {
		return nil
	}
	return e.drain()
}

// storedSum returns nil if the file must be read. That also reports whatever has failed here.
func (e *examiner) storedSum(it *item) *agentpb.Examination {
	stored, err := e.member.Catalog.Copies.Fixity(e.ctx, format.Label{Ino: it.Ino, Version: it.DataVersion})
	if err != nil || !stored.Sums.Algorithms().Has(e.algorithm) {
		return nil
	}
	return &agentpb.Examination{Sums: stored.Sums.Only(e.algorithm.Set()).ByName()}
}

func (e *examiner) drain() error {
	files := e.queue
	e.queue, e.unread, e.queued = nil, 0, 0
	read := e.verify
	if e.request.Verb == controlpb.Verb_SUM {
		read = e.sum
	}
	if err := cmp.Or(e.meter.show(0, 0), read(files)); err != nil {
		return err
	}
	for _, f := range files {
		if err := e.report(f); err != nil {
			return err
		}
		e.meter.addDone([]item{f.item})
	}
	return cmp.Or(e.flush(), e.meter.show(0, 0))
}

// sum reads online files on this node, so that they wait for no agent.
func (e *examiner) sum(files []*examined) error {
	var online, offline []*examined
	for _, f := range files {
		switch {
		case f.result != nil:
		case f.OfflineBytes == 0:
			online = append(online, f)
		default:
			offline = append(offline, f)
		}
	}
	if err := e.sumOn(archive.LocalFixity(e.member), online); err != nil {
		return err
	}
	return e.sumOn(archive.Fixity(e.member), offline)
}

func (e *examiner) sumOn(reader agentpb.FixityClient, files []*examined) error {
	request := &agentpb.SumRequest{Algorithm: e.algorithm.String()}
	for _, f := range files {
		request.Inos = append(request.Inos, uint64(f.Ino))
	}
	return askAbout(e.walk, reader.Sum, request, files)
}

func (e *examiner) verify(files []*examined) error {
	request := &agentpb.VerifyRequest{DryRun: e.dryRun}
	for _, f := range files {
		request.Files = append(request.Files, &agentpb.FileToVerify{Ino: uint64(f.Ino), Claims: e.request.Claims[uint32(f.index)]})
	}
	return askAbout(e.walk, archive.Fixity(e.member).Verify, request, files)
}

// askAbout gives files their results.
func askAbout[Request any](w *walk, method rpc.StreamingMethod[Request, agentpb.Examinations], request *Request, files []*examined) error {
	if len(files) == 0 {
		return nil
	}
	var results []*agentpb.Examination
	err := rpc.Each(inode.WithRequester(w.ctx, inode.Requester{UID: w.uid}), method, request, func(answer *agentpb.Examinations) error {
		results = append(results, answer.Files...)
		return nil
	})
	if err != nil {
		return err
	}
	if len(results) != len(files) {
		return errors.New("the archive agent's answer makes no sense; run the same version on every node")
	}
	for i, f := range files {
		f.result = results[i]
	}
	return nil
}

func (e *examiner) report(f *examined) error {
	if f.result.Failure != nil {
		return e.fail(f.item, f.result.Failure)
	}
	return e.answer(f.item, &controlpb.File{Attributes: attributesOf(&f.Attr), Examination: f.result})
}

func (e *examiner) finish() error { return cmp.Or(e.drain(), e.meter.showLast()) }
