package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/scout-archive/scout/internal/archive/repo"
)

// Probe implements repo.Repo. It reads the trailer of each piece.
func (r *Repo) Probe(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	o, err := r.open(ctx, id, at)
	if err != nil {
		return repo.Report{}, r.wrap(err)
	}
	rd := r.newReader(o)
	rd.faults = each(o.allPieces(), func(piece int) error { return rd.checkTrailer(ctx, piece) })
	rd.worst = len(rd.report().Faults)
	err = rd.conclude(ctx)
	return rd.report(), r.wrap(err)
}

// Verify implements repo.Repo.
func (r *Repo) Verify(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	o, err := r.open(ctx, id, at)
	if err != nil {
		return repo.Report{}, r.wrap(err)
	}
	rd := r.newReader(o)
	err = rd.scrub(ctx)
	return rd.report(), r.wrap(err)
}

// scrub checks every trailer and every cell.
func (rd *reader) scrub(ctx context.Context) error {
	o := rd.obj
	faults := each(o.allPieces(), func(piece int) error { return rd.checkTrailer(ctx, piece) })
	if err := ctx.Err(); err != nil {
		return err
	}
	rd.faults = faults
	rd.worst = o.pieces() - len(rd.reachable())
	s, good := o.newStripe(), make([]bool, o.pieces())
	defer s.free()
	for index := range o.stripes() {
		s.extent = o.extent(index)
		pieces := rd.reachable()
		failed := rd.fetch(ctx, s, pieces, good)
		if err := ctx.Err(); err != nil {
			return err
		}
		rd.worst = max(rd.worst, o.pieces()-len(pieces)+failed)
		if err := repo.Count(ctx, len(pieces)*s.cell); err != nil {
			return err
		}
	}
	return rd.conclude(ctx)
}

// conclude returns a *repo.LostError if some stripe has lacked too many cells.
func (rd *reader) conclude(ctx context.Context) error {
	o := rd.obj
	away := rd.findAway(ctx)
	if err := ctx.Err(); err != nil || rd.worst <= o.parity {
		return err
	}
	return &repo.LostError{ID: o.id, Faults: rd.report().Faults, Final: rd.worst-away > o.parity}
}

// findAway tells a piece that is bad from one whose disk is unmounted or hung, and counts the latter.
func (rd *reader) findAway(ctx context.Context) (count int) {
	faulty := slices.DeleteFunc(rd.obj.allPieces(), func(piece int) bool { return rd.faults[piece] == nil })
	for i, away := range each(faulty, func(piece int) bool {
		return errors.Is(rd.faults[piece], repo.ErrTimeout) || rd.repo.readMarks(ctx, rd.obj.sites[piece:][:1])[0].err != nil
	}) {
		if rd.away[faulty[i]] = away; away {
			count++
		}
	}
	return count
}

// reachable leaves out the pieces that are not worth asking for another cell.
func (rd *reader) reachable() []int {
	return slices.DeleteFunc(rd.obj.allPieces(), func(piece int) bool {
		return errors.Is(rd.faults[piece], fs.ErrNotExist) || errors.Is(rd.faults[piece], repo.ErrTimeout)
	})
}

func (rd *reader) checkTrailer(ctx context.Context, piece int) error {
	o := rd.obj
	d, err := call(ctx, o.sites[piece].folder, rd.repo.limits.read, func() (description, error) {
		return readTrailer(o.path(piece))
	})
	if err == nil && d != (description{placement: o.placement, archive: o.archive, id: o.id, piece: piece}) {
		return fmt.Errorf("%w: it is piece %d of object %s, attempt %s", repo.ErrCorrupt, d.piece, d.id, d.attempt)
	}
	return err
}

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
	err = rd.scrub(ctx)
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

// rewrite goes on while any writer is left. Each keeps its own failure, which
// publish reports.
func (rd *reader) rewrite(ctx context.Context, pieces []int) error {
	o := rd.obj
	writers := rd.repo.newWriters(o, pieces)
	defer writers.close(ctx, false)
	s := o.newStripe()
	defer s.free()

	_ = writers.create(ctx)
	alive := func(w *pieceWriter) bool { return w.err == nil }
	for index := int64(0); index < o.stripes() && slices.ContainsFunc(writers, alive); index++ {
		s.extent = o.extent(index)
		if err := rd.load(ctx, s, pieces); err != nil {
			return err
		}
		writers.seal(s)
		_ = writers.write(ctx, s)
		if err := repo.Count(ctx, o.data*s.cell); err != nil {
			return err
		}
	}
	_ = writers.finish(ctx)
	return writers.publish(ctx)
}
