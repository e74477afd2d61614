package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Probe implements repo.Repo. It reads the trailer of each piece.
func (r *Repo) Probe(ctx context.Context, id repo.ID, at repo.Placement) (repo.Report, error) {
	o, err := r.marks.locateReadable(ctx, id, at)
	if err != nil {
		return repo.Report{}, repo.Wrap(r.name, err)
	}
	rd := r.newReader(o)
	// A caller that asks about many objects must not wait for the same hung disks over each.
	skip := r.placer.piecesToSkip(o)
	for piece, comp := range o.components {
		skip[piece] = skip[piece] || comp.stalledWithin(probeAvoidFor)
	}
	rd.checkTrailers(ctx, skip)
	rd.worst = len(rd.report().Faults)
	err = rd.classifyLoss(ctx)
	return rd.report(), repo.Wrap(r.name, err)
}

// Verify implements repo.Repo.
func (r *Repo) Verify(ctx context.Context, id repo.ID, at repo.Placement, dst io.Writer) (repo.Report, error) {
	o, err := r.marks.locateReadable(ctx, id, at)
	if err != nil {
		return repo.Report{}, repo.Wrap(r.name, err)
	}
	rd := r.newReader(o)
	err = rd.scrub(ctx, dst)
	return rd.report(), repo.Wrap(r.name, err)
}

// scrub checks every trailer and every cell. It loads each stripe while dst takes the one before.
func (rd *reader) scrub(ctx context.Context, dst io.Writer) error {
	o := rd.obj
	rd.checkTrailers(ctx, rd.repo.placer.piecesToSkip(o))
	rd.worst = o.pieces() - len(rd.reachable())
	current, next := o.newStripe(), o.newStripe()
	defer current.free()
	defer next.free()

	loaded := make(chan error, 1)
	load := func(s *stripe, index int64) {
		if index < o.stripes() {
			s.extent = o.extent(index)
			loaded <- rd.loadAll(ctx, s)
		} else {
			loaded <- nil
		}
	}
	load(next, 0)
	for index := range o.stripes() {
		if err := <-loaded; err != nil {
			return err
		}
		current, next = next, current
		if rd.worst > o.parity {
			dst = io.Discard // it has had a correct prefix, and the rest is read for the report
		}
		read := len(rd.reachable()) * current.cell
		go load(next, index+1)
		if err := cmp.Or(current.writeTo(dst, 0, current.bytes), repo.ChargeMeter(ctx, read)); err != nil {
			// The stripe being loaded cannot be freed until that has stopped.
			return cmp.Or(err, <-loaded)
		}
	}
	if err := <-loaded; err != nil {
		return err
	}
	return rd.classifyLoss(ctx)
}

// loadAll reads every cell of a stripe, and rebuilds the data cells that are bad if it can.
func (rd *reader) loadAll(ctx context.Context, s *stripe) error {
	o := rd.obj
	pieces, good := rd.reachable(), make([]bool, o.pieces())
	lacking := o.pieces() - len(pieces) + rd.fetch(ctx, s, pieces, good)
	if err := ctx.Err(); err != nil {
		return err
	}
	rd.worst = max(rd.worst, lacking)
	if lacking > o.parity || !slices.Contains(good[:o.data], false) {
		return nil
	}
	return rd.rebuild(s, good, sequence(0, o.data))
}

// classifyLoss returns a *repo.LostError if some stripe has lacked too many cells.
//
// The loss is final only if it would remain with every unreachable piece counted as
// good. Otherwise a few unmounted disks would have the caller record an intact object
// as lost.
func (rd *reader) classifyLoss(ctx context.Context) error {
	o := rd.obj
	rd.classifyFaults(ctx)
	if err := ctx.Err(); err != nil || rd.worst <= o.parity {
		return err
	}
	certain := rd.worst
	for _, unreachable := range rd.unreachable {
		if unreachable {
			certain--
		}
	}
	return &repo.LostError{ID: o.id, Faults: rd.report().Faults, Final: certain > o.parity}
}

// classifyFaults finds out which of the pieces that have failed are only unreachable.
func (rd *reader) classifyFaults(ctx context.Context) {
	if cmp.Or(rd.faults...) != nil {
		rd.unreachable = inParallel(rd.obj.allPieces(), func(piece int) bool { return rd.faults[piece] != nil && rd.isUnreachable(ctx, piece) })
	}
}

// isUnreachable tells a piece that could not be read just now from one that is bad.
//
// A missing or damaged file proves something only if the right disk is mounted: the
// empty mount point of an absent disk lacks every file too. So a piece counts as bad
// only if its folder shows the right mark.
func (rd *reader) isUnreachable(ctx context.Context, piece int) bool {
	fault, comp := rd.faults[piece], rd.obj.components[piece]
	if mayBeTransient(fault) {
		return true
	}
	return comp.do(ctx, rd.repo.folders.limits.read, func() error {
		dir, err := os.OpenRoot(comp.path)
		if err != nil {
			return err
		}
		defer closeQuietly(dir)
		m, err := loadMark(dir.Open(markName))
		if err != nil {
			return err
		}
		// The disk may have been absent when the piece was missed, and mounted again
		// since, so that the mark is there now. The piece is therefore looked for
		// again, through the handle in which the mark was found.
		if _, err := dir.Stat(rd.obj.file(token{})); isMissing(fault) && !isMissing(err) {
			return fs.ErrExist
		}
		return m.matches(rd.repo.marks.self.Archive, comp)
	}) != nil
}

func isMissing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

// mayBeTransient reports whether a fault says nothing certain of a piece. Even EIO may
// come from a cable or a server, and not from the bytes.
func mayBeTransient(fault error) bool { return !isMissing(fault) && !errors.Is(fault, repo.ErrCorrupt) }

// reachable leaves out the pieces that are not worth asking for another cell.
func (rd *reader) reachable() []int {
	return slices.DeleteFunc(rd.obj.allPieces(), func(piece int) bool {
		return errors.Is(rd.faults[piece], fs.ErrNotExist) || errors.Is(rd.faults[piece], repo.ErrTimeout)
	})
}

func (rd *reader) checkTrailers(ctx context.Context, skip []bool) {
	o := rd.obj
	times := make([]time.Time, o.pieces())
	rd.faults = inParallel(o.allPieces(), func(piece int) (err error) {
		if skip[piece] {
			return repo.ErrTimeout
		}
		times[piece], err = rd.checkTrailer(ctx, piece, o.path(piece))
		return err
	})
	rd.modified = slices.MaxFunc(times, time.Time.Compare)
}

// checkTrailer checks that a file is a piece of the object, and returns when it was written.
func (rd *reader) checkTrailer(ctx context.Context, piece int, name string) (time.Time, error) {
	o := rd.obj
	f, err := call(ctx, o.components[piece].folder, rd.repo.folders.limits.read, func() (pieceFile, error) { return readTrailer(name) })
	if err != nil {
		return time.Time{}, err
	}
	if f.description != (description{placement: o.placement, archive: o.archive, id: o.id, piece: piece}) {
		return time.Time{}, fmt.Errorf("%w: it is piece %d of object %s, attempt %s", repo.ErrCorrupt, f.piece, f.id, f.attempt)
	}
	return f.info.ModTime(), nil
}
