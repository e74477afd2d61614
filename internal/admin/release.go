package admin

import (
	"cmp"
	"errors"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A releaser frees the blocks of regular files, a batch at a time. In a dry run
// it makes the same checks, and names the files that passed them.
type releaser struct {
	*walk
	recursive, dryRun bool
	meter             progressMeter

	accepted bool   // some path was fit to be released
	queue    []item // the next batch
	queued   int    // bytes of their paths
}

func newReleaser(request *controlpb.FilesRequest, w *walk) *releaser {
	return &releaser{
		walk: w, recursive: request.Recursive, dryRun: request.Verb == controlpb.Verb_CHECK_RELEASE,
		meter: progressMeter{walk: w, wanted: request.Progress},
	}
}

func (r *releaser) apply(it item) error { return r.eachFile(it, r.recursive, r.enqueue) }

func (r *releaser) enqueue(it item) error {
	if err := r.session.Tiering().PermitRelease(r.ctx, &it.Attr); err != nil {
		return r.fail(it, err)
	}
	r.accepted = true
	r.meter.add(it.Size, false)
	r.queue = append(r.queue, it)
	r.queued += len(it.below)
	if len(r.queue) < BatchFiles && r.queued < BatchBytes {
		return nil
	}
	return r.drain()
}

func (r *releaser) drain() error {
	files := r.queue
	r.queue, r.queued = nil, 0
	return r.releaseBatch(files, r.dryRun)
}

// releaseBatch is the one place where a request releases files. Whatever may
// refuse a file belongs here, so that a dry run meets it too.
func (r *releaser) releaseBatch(files []item, dryRun bool) error {
	versions := make([]format.Label, len(files))
	for i, it := range files {
		versions[i] = format.Label{Ino: it.Ino, Version: it.DataVersion}
	}
	return archive.Release(r.ctx, r.member, versions, dryRun, func(i int, refusal error) error { return r.report(files[i], refusal) })
}

// report counts a file of a batch, and tells the caller if it was refused or would be released.
func (r *releaser) report(it item, refusal error) error {
	var err error
	switch {
	case refusal != nil:
		err = r.fail(it, refusal)
	case it.OnlineBytes == 0 || r.outcomes.repeats(it):
		r.outcomes.already.Add(it.Size)
	default:
		r.outcomes.done.Add(it.OnlineBytes)
		if r.dryRun {
			err = r.answer(it, &controlpb.File{Attributes: attributesOf(&it.Attr)})
		}
	}
	r.meter.addDone([]item{it})
	return errors.Join(err, r.meter.show(0, 0))
}

// finish commits, so that df on any node shows the result.
func (r *releaser) finish() error {
	err := r.drain()
	if err == nil && r.accepted && !r.dryRun {
		err = r.member.Node.Commits.Sync(r.ctx)
	}
	return cmp.Or(err, r.meter.showLast())
}
