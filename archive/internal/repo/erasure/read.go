package erasure

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Read implements repo.Repo. While the pieces are healthy it reads only the data
// cells that hold the range.
func (r *Repo) Read(ctx context.Context, id repo.ID, at repo.Placement, offset, length int64, dst io.Writer) (repo.Report, error) {
	o, err := r.marks.locateReadable(ctx, id, at)
	if err != nil {
		return repo.Report{}, repo.Wrap(r.name, err)
	}
	end, err := repo.CheckRange(id, o.size, offset, length)
	if err != nil {
		return repo.Report{}, repo.Wrap(r.name, err)
	}
	rd := r.newReader(o)
	if offset < end {
		err = rd.copyRange(ctx, offset, end, dst)
	}
	rd.classifyFaults(ctx)
	return rd.report(), repo.Wrap(r.name, err)
}

// A reader reads the stripes of one object, one at a time, and remembers which pieces
// have failed.
type reader struct {
	repo        *Repo
	obj         *object
	faults      []error // by piece
	unreachable []bool  // by piece; set by classifyFaults
	worst       int     // the most cells that one stripe has lacked

	modified time.Time // of the newest piece; set by checkTrailers
}

func (r *Repo) newReader(o *object) *reader {
	return &reader{repo: r, obj: o, faults: make([]error, o.pieces()), unreachable: make([]bool, o.pieces())}
}

// copyRange loads each stripe while dst takes the one before.
func (rd *reader) copyRange(ctx context.Context, offset, end int64, dst io.Writer) error {
	o := rd.obj
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	current, next := o.newStripe(), o.newStripe()
	defer current.free()
	defer next.free()

	loaded := make(chan error, 1)
	load := func(s *stripe, from int64) {
		s.extent = o.extent(from / o.span())
		lo, hi := o.window(s, from, end)
		loaded <- rd.load(ctx, s, sequence(lo/s.cell, (hi-1)/s.cell+1))
	}
	load(next, offset)
	for offset < end {
		if err := <-loaded; err != nil {
			return err
		}
		current, next = next, current
		lo, hi := o.window(current, offset, end)
		offset += int64(hi - lo)
		if offset < end {
			go load(next, offset)
		}
		if err := current.writeTo(dst, lo, hi); err != nil {
			cancel()
			if offset < end {
				// The stripe being loaded cannot be freed until that has stopped.
				return cmp.Or(err, <-loaded)
			}
			return err
		}
	}
	return nil
}

// window gives the part of a stripe that lies in a range of the object.
func (p placement) window(s *stripe, offset, end int64) (lo, hi int) {
	start := s.index * p.span()
	return int(offset - start), int(min(end-start, int64(s.bytes)))
}

func (s *stripe) writeTo(dst io.Writer, lo, hi int) error {
	for lo < hi {
		part := s.payload(lo / s.cell)[lo%s.cell:]
		part = part[:min(len(part), hi-lo)]
		if _, err := dst.Write(part); err != nil {
			return err
		}
		lo += len(part)
	}
	return nil
}

// load fills the wanted cells of a stripe with verified bytes, in two rounds at
// most. The second tries every piece that is left, even one with a fault in an
// earlier stripe: each stripe needs any N of its own cells.
func (rd *reader) load(ctx context.Context, s *stripe, wanted []int) error {
	o := rd.obj
	first := rd.plan(wanted)
	good := make([]bool, o.pieces())
	failed := rd.fetch(ctx, s, first, good)
	lacking := func(piece int) bool { return !good[piece] }
	if failed > 0 && slices.ContainsFunc(wanted, lacking) {
		rest := slices.DeleteFunc(o.allPieces(), func(piece int) bool { return slices.Contains(first, piece) })
		failed += rd.fetch(ctx, s, rest, good)
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	rd.worst = max(rd.worst, failed)
	switch {
	case !slices.ContainsFunc(wanted, lacking):
		return nil
	case failed > o.parity:
		return rd.lost()
	}
	return rd.rebuild(s, good, wanted)
}

// plan picks the first round: the wanted pieces, or, if one of them has failed or
// timed out lately, N others from which to rebuild it.
func (rd *reader) plan(wanted []int) []int {
	suspect := make([]bool, rd.obj.pieces())
	for piece, comp := range rd.obj.components {
		if rd.faults[piece] == nil && comp.timedOutLately() && slices.Contains(wanted, piece) {
			rd.faults[piece] = repo.ErrTimeout
		}
		suspect[piece] = rd.faults[piece] != nil || comp.timedOutLately()
	}
	isSuspect := func(piece int) bool { return suspect[piece] }
	if !slices.ContainsFunc(wanted, isSuspect) {
		return wanted
	}
	if trusted := slices.DeleteFunc(rd.obj.allPieces(), isSuspect); len(trusted) >= rd.obj.data {
		return trusted[:rd.obj.data]
	}
	return rd.obj.allPieces()
}

// fetch reads and verifies cells in parallel, and counts those that fail.
func (rd *reader) fetch(ctx context.Context, s *stripe, pieces []int, good []bool) (failed int) {
	for i, err := range inParallel(pieces, func(piece int) error { return rd.fetchCell(ctx, s, piece, rd.obj.path(piece)) }) {
		good[pieces[i]] = err == nil
		if err != nil && ctx.Err() == nil {
			rd.faults[pieces[i]] = err
			failed++
		}
	}
	return failed
}

func (rd *reader) fetchCell(ctx context.Context, s *stripe, piece int, name string) error {
	o, slot, e := rd.obj, s.slot(piece), s.extent
	err := o.components[piece].do(ctx, rd.repo.folders.limits.read, func() error {
		return readSlot(name, slot, e.cell+sumSize, e.index*int64(o.slot()))
	})
	if abandoned(err) {
		s.abandonSlot(piece)
	}
	if err == nil && !bytes.Equal(o.cellSum(slot[:e.cell], piece, e), slot[e.cell:e.cell+sumSize]) {
		return fmt.Errorf("%w: wrong checksum in stripe %d", repo.ErrCorrupt, e.index)
	}
	return err
}

// rebuild computes the wanted cells from at least N good ones.
func (rd *reader) rebuild(s *stripe, good []bool, wanted []int) error {
	codec, err := rd.repo.codecs.codec(rd.obj.placement)
	if err != nil {
		return err
	}
	required := make([]bool, len(good))
	for _, piece := range wanted {
		required[piece] = true
	}
	if slices.Max(wanted) >= rd.obj.data {
		// Parity is computed from all the data cells.
		return codec.Reconstruct(s.shards(good, slices.Repeat([]bool{true}, len(good))))
	}
	return codec.ReconstructSome(s.shards(good, required), required)
}

func (rd *reader) report() repo.Report {
	report := repo.Report{Margin: rd.obj.parity - rd.worst, Modified: rd.modified}
	for piece, err := range rd.faults {
		if err != nil {
			report.Faults = append(report.Faults, repo.Fault{Where: rd.obj.components[piece].path, Err: err, Piece: piece, Away: rd.unreachable[piece]})
		}
	}
	return report
}

func (rd *reader) lost() error { return &repo.LostError{ID: rd.obj.id, Faults: rd.report().Faults} }
