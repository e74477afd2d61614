package erasure

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"path"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Repair implements repo.Repo. A piece whose folder has no mark is not
// rewritten until Adopt has been called.
func (r *Repo) Repair(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	if r.self.ReadOnly {
		return repo.Report{}, r.wrap(repo.ErrReadOnly)
	}
	o, err := r.open(ctx, id, at)
	if err != nil {
		return repo.Report{}, r.wrap(err)
	}
	rd := r.newReader(o)
	err = rd.scrub(ctx, io.Discard)
	found := rd.report()
	if err == nil && found.Degraded() {
		err = rd.mend(ctx)
	}
	if err != nil {
		return found, r.wrap(fmt.Errorf("repair object %s: %w", id, err))
	}
	return found, nil
}

// mend rewrites the pieces with faults, in the folders that can take them.
func (rd *reader) mend(ctx context.Context) error {
	marks := rd.repo.readMarks(ctx, rd.obj.sites)
	if err := marks.checkOwner(rd.repo.self); err != nil {
		return err
	}
	var pieces []int
	var skipped error
	for piece, fault := range rd.faults {
		switch {
		case fault == nil:
		case marks[piece].err != nil:
			skipped = marks[piece].failure()
		default:
			pieces = append(pieces, piece)
		}
	}
	if len(pieces) == 0 {
		return cmp.Or(ctx.Err(), skipped)
	}
	return cmp.Or(rd.rewrite(ctx, pieces), skipped)
}

// rewrite goes on while any writer is left. Each keeps its own failure.
func (rd *reader) rewrite(ctx context.Context, pieces []int) error {
	o := rd.obj
	writers := rd.repo.newWriters(o, pieces)
	defer writers.close(ctx, false)
	s := o.newStripe()
	defer s.free()

	writers.create(ctx)
	for index := int64(0); index < o.stripes() && writers.failed() < len(writers); index++ {
		s.extent = o.extent(index)
		if err := rd.load(ctx, s, pieces); err != nil {
			return err
		}
		writers.seal(s)
		writers.write(ctx, s)
		if err := repo.Count(ctx, o.data*s.cell); err != nil {
			return err
		}
	}
	writers.finish(ctx)
	for _, w := range writers {
		// The old piece may have cells that the object needs, should the new one have been written wrongly.
		if w.err == nil && !isMissing(rd.faults[w.piece]) {
			w.err = rd.readBack(ctx, s, w)
		}
	}
	writers.publish(ctx)
	return writers.firstFailure()
}

// readBack checks a piece that is written, and does not yet have its name.
func (rd *reader) readBack(ctx context.Context, s *stripe, w *pieceWriter) error {
	name := path.Join(w.site().path, w.temp)
	_, err := rd.checkTrailer(ctx, w.piece, name)
	for index := int64(0); index < rd.obj.stripes() && err == nil; index++ {
		s.extent = rd.obj.extent(index)
		err = rd.fetchCell(ctx, s, w.piece, name)
	}
	if err != nil {
		return cmp.Or(ctx.Err(), w.site().unavailable(fmt.Errorf("read back a new piece: %w", err)))
	}
	return nil
}
