package gc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// maxTable keeps a new pack's table, and so the memory of its plan, small.
	maxTable = 4 << 20
	// entryCost is about what an entry, less its path, its sums and its runs, adds to a table.
	entryCost = 64
)

// A move is a live entry of an old pack.
type move struct {
	from  *objectio.Object
	index uint32
	object.Entry
}

// A plan is the entries of one new pack.
type plan struct {
	moves        []move
	bytes, table uint64
}

func tableCost(e *object.Entry) uint64 {
	return entryCost + uint64(len(e.Path)+len(e.Part.Sums)+len(e.Part.SumState)+object.RunCost*len(e.Part.Runs))
}

var errRepoRefused = errors.New("the repo takes no new pack")

// repack copies the live entries of sparse packs to new ones, which leaves the
// old with no references. It stops at the first pack that the repo does not take.
//
// It deletes nothing. The old packs go as any other garbage does, once the metadata backup is
// newer and their files have been confirmed in the new ones. So a reader that found a part just
// before it moved can still read it, or else looks it up again.
func (p *pass) repack() error {
	var next plan
	p.unmoved = map[format.ObjectID]int{}
	flush := func() error {
		err := p.write(next)
		next = plan{}
		if p.noteProblem(err) || errors.Is(err, errNothingCopied) {
			return nil
		}
		return errRepoRefused
	}
	sparse := objects.Sparse(p.Repo, p.job.RepackBelow).With(p.job.wouldShrink)
	err := p.job.catalog.Objects.Each(p.job.ctx, sparse, func(obj *format.Object) error {
		moves, err := p.liveEntries(&objectio.Object{Object: *obj, Store: p.repo})
		p.noteProblem(err)
		if len(moves) > 0 {
			p.unmoved[obj.ID] = len(moves)
		}
		for _, m := range moves {
			size, cost := object.Size(&m.Part), tableCost(&m.Entry)
			if next.bytes+size > p.packLimit || next.table+cost > maxTable || len(next.moves) == object.MaxEntries {
				if err := flush(); err != nil {
					return err
				}
			}
			next = plan{append(next.moves, m), next.bytes + size, next.table + cost}
		}
		return p.countSeen()
	})
	if err == nil {
		err = flush()
	}
	if errors.Is(err, errRepoRefused) {
		p.noteProblem(errors.New("repacking has stopped, since it needs room and sound components for a new pack; on a full repo, run scoutctl repo gc first, or add room"))
		return nil
	}
	return err
}

// countMoved counts a pack as repacked once its last live entry has left it.
func (p *pass) countMoved(m *move) {
	p.unmoved[m.from.ID]--
	if p.unmoved[m.from.ID] == 0 {
		delete(p.unmoved, m.from.ID)
		p.Repacked.Add(m.from.Size)
	}
}

// liveEntries returns none unless the object is worth repacking. It leaves alone an object that its
// writer may still add references to. It also leaves one that is held, whose entries may be needed
// though nothing refers to them.
func (p *pass) liveEntries(obj *objectio.Object) ([]move, error) {
	j := p.job
	if closed, err := j.isClosed(&obj.Object); !closed || !obj.Counted() || obj.Held || obj.Lost {
		return nil, err
	}
	worth := func(live uint64) bool { return float64(live) < j.RepackBelow*float64(obj.Size) }
	if !j.wouldShrink[obj.ID] && !worth(max(obj.Live.Bytes, obj.Live.Measured)) {
		return nil, nil
	}
	var live []uint32
	var bytes uint64
	err := j.eachLive(obj.ID, func(ref format.Ref) bool {
		if len(live) == 0 || live[len(live)-1] != ref.Entry {
			live = append(live, ref.Entry)
			bytes += ref.Bytes
		}
		return true
	})
	if err != nil || len(live) == 0 || !worth(bytes) {
		return nil, err
	}
	tail, err := obj.Tail(j.ctx)
	if err == nil && (tail.Table == nil || int(slices.Max(live)) >= len(tail.Table.Entries)) {
		err = object.ErrMalformed
	}
	if err != nil {
		return nil, fmt.Errorf("object %s: %w", obj.ID, err)
	}
	// Of tiny files, most bytes are in the table.
	moves, dead := make([]move, len(live)), uint64(tail.Start)
	for i, index := range live {
		moves[i] = move{obj, index, tail.Table.Entries[index]}
		dead -= min(dead, object.Size(&moves[i].Part))
	}
	entries := uint64(len(tail.Table.Entries))
	dead += (obj.Size - uint64(tail.Start)) * (entries - uint64(len(live))) / entries
	if dead > 0 && worth(obj.Size-dead) {
		return moves, nil
	}
	if j.DryRun {
		return nil, nil
	}
	// By its references alone the object looks sparse, so every repack would read its table again.
	return nil, j.catalog.Objects.SetMeasured(j.ctx, &obj.Object, obj.Size-dead)
}

// write makes one new pack, and shows the order of durability:
//
//  1. Its id is committed, so that a crash leaves nothing in the repo that the volume does not know.
//  2. It is stored and read back. A file that moved to a pack with wrong bytes would be lost
//     when the old pack went.
//  3. The catalogue gets its placement, so that no part refers to an object that cannot be found.
//  4. The parts move, an entry at a time. Both packs have the bytes, so a crash between any two
//     leaves every file readable.
//  5. It is ended. Until then it has a writer, which keeps gc from taking it for garbage.
func (p *pass) write(next plan) error {
	j := p.job
	if len(next.moves) == 0 {
		return nil
	}
	if j.DryRun {
		p.Written.Add(next.bytes + next.table)
		for i := range next.moves {
			p.countMoved(&next.moves[i])
		}
		return nil
	}
	return objectio.Write(j.ctx, j.catalog, p.Repo, func(id format.ObjectID) error {
		obj, pack, err := p.store(id, next.moves)
		if err != nil {
			return err
		}
		if err := j.catalog.Objects.MarkStored(j.ctx, obj.Object); err != nil {
			return err
		}
		p.Written.Add(pack.size)
		for i, m := range pack.copied {
			// The file may have been deleted, overwritten or restored since the plan was made. MoveEntry
			// moves whichever parts refer to the entry now, so it brings back no reference and misses none.
			from := copies.EntryPlace{Object: m.from.ID, Entry: m.index, At: m.Part.At}
			if p.noteProblem(j.catalog.Copies.MoveEntry(j.ctx, from, copies.EntryPlace{Object: id, Entry: uint32(i), At: pack.entries[i].Part.At})) {
				p.countMoved(&m)
			}
		}
		return nil
	})
}

// store writes a new pack to the repo, and returns once all of it has been read back.
func (p *pass) store(id format.ObjectID, moves []move) (obj *objectio.Object, pack *newPack, err error) {
	j := p.job
	obj = objectio.New(id, p.Repo, p.repo)
	err = obj.PutWithRetries(func() (repo.Placement, repo.Report, error) {
		pack = &newPack{volume: j.volume, hasher: object.NewFrameHasher(), noteProblem: p.noteProblem}
		return p.put(id, func(ctx context.Context, w io.Writer) error { return pack.write(ctx, w, moves) })
	})
	if err != nil {
		return nil, nil, err
	}
	obj.Size = pack.size
	if err := obj.ReadBack(j.ctx); err != nil {
		return nil, nil, err
	}
	if len(obj.Bad) > 0 {
		// Saving space is no reason to trade a pack that may have all its parity for one that has not.
		// The new one is removed, so that no recovery prefers it to the old.
		_ = p.repo.Delete(j.ctx, repo.ID(id), obj.Placement) // gc takes what is left
		return nil, nil, fmt.Errorf("a new pack would lack %d of its pieces; see scoutctl repo status", len(obj.Bad))
	}
	return obj, pack, nil
}

// put streams what fill writes to the repo. It returns only once fill has, since the caller
// goes on to read what fill has changed.
func (p *pass) put(id format.ObjectID, fill func(context.Context, io.Writer) error) (repo.Placement, repo.Report, error) {
	ctx, cancel := context.WithCancel(p.job.ctx)
	r, w := io.Pipe()
	filled := make(chan struct{})
	go func() {
		defer close(filled)
		w.CloseWithError(fill(ctx, w))
	}()
	placement, report, err := p.repo.Put(ctx, repo.ID(id), r)
	cancel()
	r.Close()
	<-filled
	return placement, report, err
}
