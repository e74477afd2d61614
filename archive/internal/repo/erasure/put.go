package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Put implements repo.Repo. It prefers a group that can take every piece. If
// there is none, it leaves out pieces for as long as min_parity of the parity remains.
func (r *Repo) Put(ctx context.Context, id repo.ID, src io.Reader) (repo.Placement, repo.Report, error) {
	w, err := r.begin(ctx, id)
	if err == nil {
		err = w.store(ctx, src)
	}
	if err != nil {
		return nil, repo.Report{}, repo.Wrap(r.name, fmt.Errorf("write object %s: %w", id, err))
	}
	return w.obj.encode(), w.report(), nil
}

// An objectWriter writes a new object to one group.
type objectWriter struct {
	repo   *Repo
	obj    *object
	pieces pieceWriters
	// spare is how many of the pieces may fail.
	spare int
}

// begin creates a new object's files in the first group that takes them all, or else
// in the one that takes most. The choice is made before any byte of the source is
// read, since the source cannot be read twice.
func (r *Repo) begin(ctx context.Context, id repo.ID) (best *objectWriter, err error) {
	if r.marks.self.ReadOnly {
		return nil, repo.ErrReadOnly
	}
	known := r.marks.topology.Load()
	if known == nil {
		var marks markResults
		if known, marks = r.marks.discover(ctx); known == nil {
			return nil, marks.firstFailure(ctx)
		}
	}
	began := time.Now()
	for _, p := range r.placer.choices(r.placer.place(id, known.current)) {
		// The groups that are left have failed lately too, and may be as slow about it.
		if r.placer.avoids(p) && (best != nil || err != nil && time.Since(began) > r.folders.limits.brief) {
			break
		}
		w := &objectWriter{repo: r, obj: r.marks.locate(ctx, id, p), spare: r.placer.spareParity(p)}
		err = w.create(ctx)
		if err != nil && !errors.Is(err, repo.ErrUnavailable) {
			best.discard(ctx)
			return nil, err
		}
		if err == nil {
			best = better(ctx, best, w)
		}
		if err == nil && w.pieces.failed() == 0 {
			break
		}
		r.placer.avoid(p)
	}
	if best == nil {
		return nil, err
	}
	// A whole object in another group is better than one that loses a piece half way.
	// So the first failure ends this write, with ErrTryAgain.
	if best.pieces.failed() == 0 && r.placer.hasOtherHealthyGroup(best.obj.placement) {
		best.spare = 0
	}
	return best, nil
}

// better returns the writer with fewer failed pieces, and discards the other. The first may be nil.
func better(ctx context.Context, first, second *objectWriter) *objectWriter {
	if first != nil && first.pieces.failed() <= second.pieces.failed() {
		second.discard(ctx)
		return first
	}
	first.discard(ctx)
	return second
}

// discard removes the files of a writer, which may be nil.
func (w *objectWriter) discard(ctx context.Context) {
	if w != nil {
		w.pieces.close(ctx, true)
	}
}

// create checks that the group is ours to write, and makes the files.
func (w *objectWriter) create(ctx context.Context) error {
	r, o := w.repo, w.obj
	skip := r.placer.piecesToSkip(o)
	marks := markResults(inParallel(o.allPieces(), func(piece int) markResult {
		if skip[piece] {
			return markResult{component: o.components[piece], err: repo.ErrTimeout}
		}
		return r.marks.readMark(ctx, o.components[piece])
	}))
	if err := marks.checkOwner(r.marks.self); err != nil {
		return err
	}
	w.pieces = newPieceWriters(r.marks, o, o.allPieces())
	for piece, m := range marks {
		if m.err != nil {
			w.pieces[piece].err = m.unavailable(m.err)
		}
	}
	if err := w.check(ctx); err != nil {
		return err
	}
	w.pieces.create(ctx)
	err := w.check(ctx)
	if err != nil {
		w.discard(ctx)
	}
	return err
}

// check returns an error unless the write can go on without the pieces that have failed.
func (w *objectWriter) check(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	for _, piece := range w.pieces {
		if errors.Is(piece.err, repo.ErrNotOwner) {
			return piece.err
		}
	}
	switch failed := w.pieces.failed(); {
	case failed <= w.spare:
		return nil
	case failed == 1:
		return w.pieces.firstFailure()
	default:
		return fmt.Errorf("%d components have failed, which is more than min_parity allows: %w", failed, w.pieces.firstFailure())
	}
}

// store writes an object, and shows the order that makes it durable: write the
// stripes, add the trailers and sync the files, rename them, and sync their folders.
//
// No piece is renamed before all are synced, apart from those that have failed. So a
// crash leaves either temporary files, which List shows as leftovers, or named pieces
// that are complete. A crash among the renames leaves an object with too few names,
// but Put has not returned, so nothing refers to it. Put returns only after the
// folders are synced, because its caller may then release the only other copy of the
// data, and a power cut could undo a rename that was not.
func (w *objectWriter) store(ctx context.Context, src io.Reader) (err error) {
	defer func() {
		w.pieces.close(ctx, err != nil)
		if w.pieces.failed() > 0 && ctx.Err() == nil && !errors.Is(err, repo.ErrNotOwner) {
			w.repo.placer.avoid(w.obj.placement)
		}
		if w.pieces.failed() > w.spare && errors.Is(err, repo.ErrUnavailable) && w.repo.placer.hasOtherHealthyGroup(w.obj.placement) {
			// The bytes that went to this group cannot be read from the source again,
			// so only the caller can start afresh in another.
			err = fmt.Errorf("%w (%w)", err, repo.ErrTryAgain)
		}
	}()
	w.obj.size, err = w.stream(ctx, src)
	if err != nil {
		return err
	}
	w.pieces.finish(ctx)
	if err := w.check(ctx); err != nil {
		return err
	}
	w.pieces.publish(ctx)
	return w.check(ctx)
}

func (w *objectWriter) report() repo.Report {
	report := repo.Report{Margin: w.obj.parity - w.pieces.failed()}
	for _, p := range w.pieces {
		if p.err != nil {
			report.Faults = append(report.Faults, repo.Fault{Where: p.component().path, Err: p.err, Piece: p.piece})
		}
	}
	return report
}

func (w *objectWriter) write(ctx context.Context, s *stripe) error {
	w.pieces.write(ctx, s)
	return w.check(ctx)
}

// stream writes all the stripes. While one goes to the disks, the next is read,
// encoded and hashed.
func (w *objectWriter) stream(ctx context.Context, src io.Reader) (size int64, err error) {
	p := w.obj.placement
	filling, writing := p.newStripe(), p.newStripe()
	defer filling.free()
	defer writing.free()
	written := make(chan error, 1)
	written <- nil
	for index := int64(0); ; index++ {
		err := w.repo.codecs.encodeNext(p, index, filling, src)
		if err == nil && filling.bytes > 0 {
			w.pieces.addChecksums(filling)
		}
		if err := cmp.Or(err, <-written); err != nil || filling.bytes == 0 {
			return size, err
		}
		size += int64(filling.bytes)
		if int64(filling.bytes) < p.span() {
			return size, w.write(ctx, filling)
		}
		filling, writing = writing, filling
		go func(s *stripe) { written <- w.write(ctx, s) }(writing)
	}
}

func (p placement) allPieces() []int { return sequence(0, p.pieces()) }

// sequence gives the numbers from first up to, but without, end.
func sequence(first, end int) []int {
	numbers := make([]int, end-first)
	for i := range numbers {
		numbers[i] = first + i
	}
	return numbers
}
