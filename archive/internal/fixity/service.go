// Package fixity reads whole files to take their sums, and to verify them. It stages nothing.
//
// A verification reads each place that has a file by itself: the device, and each copy, with no
// falling back from one to another. A place is damaged only if a checksum or a sum has failed there
// for good. Whatever else keeps it from being read, be it an outage or a missing key, leaves it
// unreadable, and is recorded against nothing.
//
// No lock is held while a file is read. So it may change, or a repack may move it and gc delete the
// object that was being read. A file that has not passed is therefore looked up again, and if it is
// no longer as it was, it is read again.
package fixity

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxTries is how often a file is read that keeps changing or moving.
	maxTries = 3
	// These two keep an answer within the size of one message.
	filesPerAnswer = 64
	maxText        = 1000
)

var (
	errKeepsChanging = errors.New("it keeps changing while it is read; try again when nothing writes to it")
	errTooSparse     = errors.New("it has too many holes to take a sum of: over 1 TiB, beside 16 times its data")
)

// A Service serves one volume. It is safe for concurrent use.
type Service struct {
	member   *member.Member
	policies *policy.Source
	log      *slog.Logger
}

// New returns the service for a member's volume.
func New(m *member.Member, policies *policy.Source, log *slog.Logger) *Service {
	return &Service{member: m, policies: policies, log: log}
}

// A request is one call of the service.
type request struct {
	*Service
	ctx context.Context
	// verifying is set if what is read will be recorded, and so must not come from blocks that a late write may still change.
	verifying bool
	// stager supplies offline bytes from any copy. It is made when it is first needed.
	stager *stager.Stager
}

// A file is one that a request names.
type file struct {
	copies.Contents
	ino    format.Ino
	claims []digest.Claim
	result *agentpb.Examination
}

// isHashable reports whether the file is dense enough to take a sum of.
func (f *file) isHashable() bool {
	return digest.Asked.Covers(f.Size, f.OnlineBytes+f.OfflineBytes)
}

func (f *file) fail(err error) {
	f.result = &agentpb.Examination{Failure: agentpb.FileFailure(err)}
}

// serve has examine give each file its result, and sends those.
func (s *Service) serve(ctx context.Context, files []*file, examine func(*request, []*file) error, send func(*agentpb.Examinations) error) error {
	ctx, cancel := context.WithCancel(ctx)
	r := &request{Service: s, ctx: ctx}
	defer r.awaitStager()
	defer cancel()
	if err := r.examineUntilSettled(files, examine); err != nil {
		return err
	}
	for some := range slices.Chunk(files, filesPerAnswer) {
		answer := &agentpb.Examinations{}
		for _, f := range some {
			answer.Files = append(answer.Files, f.result)
		}
		if err := send(answer); err != nil {
			return err
		}
	}
	return nil
}

func (r *request) awaitStager() {
	if r.stager != nil {
		r.stager.Wait()
	}
}

func (r *request) examineUntilSettled(files []*file, examine func(*request, []*file) error) error {
	// Files that were made together lie together, on the device and in packs.
	todo := slices.SortedStableFunc(slices.Values(files), func(a, b *file) int { return cmp.Compare(a.ino, b.ino) })
	for range maxTries {
		todo = slices.DeleteFunc(todo, func(f *file) bool { return !r.lookUp(f) })
		if len(todo) == 0 {
			return r.ctx.Err()
		}
		if err := errors.Join(examine(r, todo), r.ctx.Err()); err != nil {
			return err
		}
	}
	for _, f := range todo {
		if r.lookUp(f) {
			f.fail(errKeepsChanging)
		}
	}
	return r.ctx.Err()
}

// lookUp describes a file as it is now, and reports whether it has yet to be read like that.
func (r *request) lookUp(f *file) bool {
	if f.result != nil && f.result.Passed() {
		return false
	}
	now, err := r.member.Catalog.Copies.Contents(r.ctx, f.ino)
	if err != nil {
		f.fail(err)
		return false
	}
	same := f.result != nil && now.DataVersion == f.DataVersion && now.Size == f.Size && !f.hasMovedTo(now.Copies)
	f.Contents = now
	return !same
}

// hasMovedTo reports whether a copy that was read is now in other objects.
func (f *file) hasMovedTo(now []copies.WholeCopy) bool {
	return slices.ContainsFunc(f.Copies, func(was copies.WholeCopy) bool { return !slices.ContainsFunc(now, was.Equal) })
}

// Sum takes one sum of each file.
func (s *Service) Sum(ctx context.Context, q *agentpb.SumRequest, send func(*agentpb.Examinations) error) error {
	algorithm, err := digest.ParseAlgorithm(q.Algorithm)
	if err != nil {
		return err
	}
	files := make([]*file, len(q.Inos))
	for i, ino := range rpc.Numbers[format.Ino](q.Inos) {
		files[i] = &file{ino: ino}
	}
	return s.serve(ctx, files, func(r *request, files []*file) error {
		r.sum(files, algorithm)
		return nil
	}, send)
}

func (r *request) sum(files []*file, algorithm digest.Algorithm) {
	var readings []*reading
	for _, f := range files {
		if f.isHashable() {
			readings = append(readings, newReading(f, agentpb.OnlinePlace, algorithm.Set()))
		} else {
			f.fail(errTooSparse)
		}
	}
	r.readCurrent(readings)
	for _, read := range readings {
		switch f := read.file; {
		case read.err != nil:
			f.fail(read.err)
		case read.sums.Conflicts(f.Sums):
			f.fail(copies.ErrSumDiffers)
		default:
			f.result = &agentpb.Examination{Sums: read.sums.Only(algorithm.Set()).ByName()}
		}
	}
}
