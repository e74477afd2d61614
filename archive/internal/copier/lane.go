package copier

import (
	"cmp"
	"context"
	"errors"
	"iter"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxPlanned bounds the table of an object, and so the memory of its plan.
	maxPlanned = 4 << 20
	// entryCost is at least what an entry, less its path and its runs, adds to a table.
	entryCost = maxPlanned / (object.MaxEntries / 2)
	// maxHoles bounds the zeros that are hashed for one object. A batch can give way to others only between objects.
	maxHoles = 4 << 30
)

// A lane plans objects for some files, and writes each when it is full.
type lane struct {
	*destination
	targets []*target
	limit   uint64 // bytes of data in an object

	// The plan of the next object.
	entries             []*entry
	bytes, table, holes uint64
}

// An entry is a part that is planned.
type entry struct {
	*target
	part format.Part
}

// label names the contents in the object. It reads nothing that changes while that is written.
func (e *entry) label() format.Label {
	return cmp.Or(e.origin, format.Label{Ino: e.File.Attr.Ino, Version: e.File.Attr.DataVersion})
}

func (l *lane) run(ctx context.Context) {
	for _, t := range l.targets {
		// A small file that would fit in a pack of its own is not split.
		if l.bytes+t.bytes() > l.limit || l.holes+t.holes() > maxHoles || l.table >= maxPlanned {
			l.flush(ctx)
		}
		t.fail(l.plan(ctx, t))
	}
	l.flush(ctx)
	for _, t := range l.targets {
		if t.failed() && errors.Is(*t.failure.Load(), copies.ErrSumDiffers) {
			// The wrong bytes may be in an earlier part. If this fails, the next try is refused too, and repeats it.
			_ = l.catalog.Copies.DiscardUnfinished(ctx, format.Label{Ino: t.File.Attr.Ino, Version: t.File.Attr.DataVersion}, l.repo)
		}
	}
}

// plan adds what the repo lacks of a file.
func (l *lane) plan(ctx context.Context, t *target) error {
	a := &t.File.Attr
	done, err := l.catalog.Copies.Progress(ctx, a.Ino, a.DataVersion, l.repo)
	if err != nil || done.Whole {
		return err
	}
	t.origin, err = l.catalog.Copies.RecoveredOrigin(ctx, a.Ino, a.DataVersion)
	if err != nil {
		return err
	}
	if err := l.chooseSums(t, done); err != nil {
		return err
	}
	e := l.open(t, done.Offset)
	for r, err := range l.runs(ctx, a, done.Offset) {
		if err != nil {
			return err
		}
		e = l.skipHole(ctx, e, r.Offset)
		for r.Length > 0 && !t.failed() {
			e, r = l.extend(ctx, e, r)
		}
		if t.failed() {
			return nil
		}
	}
	l.close(l.skipHole(ctx, e, a.Size), a.Size)
	return nil
}

// chooseSums says which sums a copy takes. BLAKE3 shows whether it has the contents of an
// earlier copy, so it need not take that one's other sums again.
func (l *lane) chooseSums(t *target, done copies.Progress) error {
	if t.isSummed() {
		t.algorithms = l.batch.Policy.Fixity.Sums&^done.Sums.Algorithms() | digest.BLAKE3.Set()
		t.state = done.SumState
	}
	_, err := t.known.add(done.Sums)
	return err
}

// skipHole takes an open entry up to an offset, before which there is no more data. It ends objects within
// a hole that is too long to hash for one, and returns the entry that is open then.
func (l *lane) skipHole(ctx context.Context, e *entry, to uint64) *entry {
	if e.algorithms == 0 {
		return e
	}
	at := e.part.Start
	if runs := e.part.Runs; len(runs) > 0 {
		at = runs[len(runs)-1].End()
	}
	for l.holes+to-at > maxHoles && !e.failed() {
		at += (maxHoles - l.holes) / blockdev.BlockSize * blockdev.BlockSize
		if at > e.part.Start {
			l.close(e, at)
			e = l.open(e.target, at)
		}
		l.flush(ctx)
	}
	l.holes = min(l.holes+to-at, maxHoles)
	return e
}

// extend adds as much of a run as fits, or else makes room. It returns the open
// entry and what is left of the run.
func (l *lane) extend(ctx context.Context, e *entry, r format.Run) (*entry, format.Run) {
	fits := r.Length
	if room := l.limit - l.bytes; fits > room {
		fits = room / blockdev.BlockSize * blockdev.BlockSize
	}
	runs := e.part.Runs
	switch full := fits == 0 || l.table >= maxPlanned; {
	case !full && len(runs) > 0 && runs[len(runs)-1].End() == r.Offset:
		runs[len(runs)-1].Length += fits
	case !full && len(runs) < format.MaxRuns:
		e.part.Runs = append(runs, format.Run{Offset: r.Offset, Length: fits})
		l.table += object.RunCost
	default:
		if len(runs) > 0 {
			l.close(e, r.Offset)
			e = l.open(e.target, r.Offset)
		}
		if full {
			l.flush(ctx)
		}
		return e, r
	}
	l.bytes += fits
	return e, format.Run{Offset: r.Offset + fits, Length: r.Length - fits}
}

func (l *lane) open(t *target, start uint64) *entry {
	return &entry{t, format.Part{Version: t.File.Attr.DataVersion, Origin: t.origin, Repo: l.repo, Start: start}}
}

func (l *lane) close(e *entry, end uint64) {
	e.part.End = end
	e.part.Last = end == e.File.Attr.Size
	l.entries = append(l.entries, e)
	l.table = l.table + entryCost + uint64(min(e.File.Path.Len(), object.MaxPath))
}

// runs yields the data of a file from an offset on, online or not.
func (l *lane) runs(ctx context.Context, file *inode.Attr, from uint64) iter.Seq2[format.Run, error] {
	return func(yield func(format.Run, error) bool) {
		for from < file.Size {
			ranges, now, err := l.files.Ranges(ctx, file.Ino, from)
			if err == nil && now.DataVersion != file.DataVersion {
				err = inode.ErrVersionMoved
			}
			if err != nil {
				yield(format.Run{}, err)
			}
			if err != nil || len(ranges) == 0 {
				return
			}
			for _, r := range ranges {
				from = r.Offset + r.Length
				if !yield(format.Run{Offset: r.Offset, Length: r.Length}, nil) {
					return
				}
			}
		}
	}
}

// flush writes the object that is planned. A failure is that of all its files.
func (l *lane) flush(ctx context.Context) {
	entries := l.entries
	l.entries = nil
	l.bytes = 0
	l.table = 0
	l.holes = 0
	if len(entries) == 0 {
		return
	}
	err := l.write(ctx, entries)
	for _, e := range entries {
		e.fail(err)
	}
}
