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
	if r.marks.self.ReadOnly {
		return repo.Report{}, repo.Wrap(r.name, repo.ErrReadOnly)
	}
	o, err := r.marks.locateReadable(ctx, id, at)
	if err != nil {
		return repo.Report{}, repo.Wrap(r.name, err)
	}
	rd := r.newReader(o)
	err = rd.scrub(ctx, io.Discard)
	found := rd.report()
	if err == nil && found.Degraded() {
		err = rd.repairPieces(ctx)
	}
	if err != nil {
		return found, repo.Wrap(r.name, fmt.Errorf("repair object %s: %w", id, err))
	}
	return found, nil
}

// repairPieces rewrites the pieces with faults, in the folders that have their marks.
// It reports a folder that has none, after it has repaired what it can.
func (rd *reader) repairPieces(ctx context.Context) error {
	marks := rd.repo.marks.readMarks(ctx, rd.obj.components)
	if err := marks.checkOwner(rd.repo.marks.self); err != nil {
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

// rewrite rebuilds some pieces from the others. Each is written under a temporary name
// and renamed over the old one, so that a crash leaves the old piece or the new one
// and never a mixture. It goes on while any writer is left, and each writer keeps its
// own failure.
func (rd *reader) rewrite(ctx context.Context, pieces []int) error {
	o := rd.obj
	writers := newPieceWriters(rd.repo.marks, o, pieces)
	defer writers.close(ctx, false)
	s := o.newStripe()
	defer s.free()

	writers.create(ctx)
	for index := int64(0); index < o.stripes() && writers.failed() < len(writers); index++ {
		s.extent = o.extent(index)
		if err := rd.load(ctx, s, pieces); err != nil {
			return err
		}
		writers.addChecksums(s)
		writers.write(ctx, s)
		if err := repo.ChargeMeter(ctx, o.data*s.cell); err != nil {
			return err
		}
	}
	writers.finish(ctx)
	for _, w := range writers {
		// A damaged piece still has good cells, which other stripes may need. So it is
		// replaced only once the new piece has been read back. A missing piece has
		// nothing to lose.
		if w.err == nil && !isMissing(rd.faults[w.piece]) {
			w.err = rd.readBack(ctx, s, w)
		}
	}
	writers.publish(ctx)
	return writers.firstFailure()
}

// readBack checks a piece that is written, and does not yet have its name.
func (rd *reader) readBack(ctx context.Context, s *stripe, w *pieceWriter) error {
	name := path.Join(w.component().path, w.temp)
	_, err := rd.checkTrailer(ctx, w.piece, name)
	for index := int64(0); index < rd.obj.stripes() && err == nil; index++ {
		s.extent = rd.obj.extent(index)
		err = rd.fetchCell(ctx, s, w.piece, name)
	}
	if err != nil {
		return cmp.Or(ctx.Err(), w.component().unavailable(fmt.Errorf("read back a new piece: %w", err)))
	}
	return nil
}
