package history

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// passesPerKeep is how often the history is gone through while an item waits to expire. It is sorted
	// by inode, not by time, so each pass reads all of it. That spares every change an item in a further index.
	passesPerKeep = 8
	minPause      = 10 * time.Second
	// scanItems is how many items a pass reads from one commit.
	scanItems = 16 * inode.StepItems
	// The history may keep one part in so many of a metadata region that is short of space, and of one that has refused an operation.
	shortShare, fullShare = 32, 128
	// samplesPerShare is how finely the history is measured for that.
	samplesPerShare = 64
)

// An Expirer drops the history that is older than [trash] keep. While the metadata region is short, it
// also drops the oldest of the rest, so that old names cannot keep out new files. Snapshots keep what they need either way.
type Expirer struct {
	table *Table
	// steps counts the operations that have dropped items.
	steps atomic.Uint64

	mu sync.Mutex // held throughout, and guards the rest
	// passed is the limit of the last whole pass.
	passed format.Seq
	// measured is the volume's LastSeq when the history was last measured against each share, and nextMeasure when that is worth doing again.
	measured    map[uint64]format.Seq
	nextMeasure time.Time
}

// NewExpirer returns the Expirer of a node.
func NewExpirer(t *Table) *Expirer { return &Expirer{table: t, measured: map[uint64]format.Seq{}} }

// Steps returns how many of this node's operations have dropped items.
func (e *Expirer) Steps() uint64 { return e.steps.Load() }

// Expire makes a pass if one is due.
func (e *Expirer) Expire(ctx context.Context) error { return e.expire(ctx, false, shortShare) }

// ExpireNow makes a pass, however recent the last one was.
func (e *Expirer) ExpireNow(ctx context.Context) error { return e.expire(ctx, true, shortShare) }

// MakeRoom is for an operation that the metadata region has refused.
func (e *Expirer) MakeRoom(ctx context.Context) {
	_ = e.expire(ctx, false, fullShare) // the leader's sweep meets the same error, and logs it
}

func (e *Expirer) expire(ctx context.Context, now bool, share uint64) error {
	if !e.table.store.KeepsHistory() {
		return nil
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	var reach format.HistoryReach
	var expiry inode.Expiry
	var last format.Seq
	recovering := false
	err := e.table.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		last = snap.LastSeq
		reach, err = ReadReach(snap)
		if err == nil {
			expiry, err = inode.ReadExpiry(snap)
		}
		if err == nil {
			recovering, err = objects.IsUnfinished(snap)
		}
		return err
	})
	// A recovery brings the history before the configuration that says how long to keep it.
	if err != nil || recovering {
		return err
	}
	early, err := e.surplus(ctx, last, share)
	if err != nil {
		return err
	}
	due := expiry.Before - min(expiry.Before, 1)
	switch pause := format.Seq(max(expiry.Keep/passesPerKeep, minPause)); {
	case early > due:
		return e.pass(ctx, early, true)
	case now || early != 0 || due > max(e.passed, reach.Oldest)+pause:
		return e.pass(ctx, due, false)
	}
	return nil
}

// surplus returns up to where the history must go for lack of space, or 0.
func (e *Expirer) surplus(ctx context.Context, last format.Seq, share uint64) (format.Seq, error) {
	short, regionBytes, err := changes.IsMetaShort(ctx, e.table.store)
	if err != nil || !short || last == e.measured[share] || share == shortShare && time.Now().Before(e.nextMeasure) {
		return 0, err
	}
	began := time.Now()
	samples, err := e.sample(ctx, max(1, regionBytes/share/samplesPerShare))
	if err != nil {
		return 0, err
	}
	e.measured[share], e.nextMeasure = last, time.Now().Add(10*time.Since(began))
	// With some slack, a volume that stays short is not gone through for every few changes.
	if len(samples) <= samplesPerShare*3/2 {
		return 0, nil
	}
	slices.Sort(samples)
	return samples[len(samples)-samplesPerShare-1], nil
}

// sample returns the Until of the item at every so many bytes of the history, but for what only snapshots keep.
func (e *Expirer) sample(ctx context.Context, every uint64) (samples []format.Seq, err error) {
	var bytes uint64
	for from, more := (format.Key{Zone: format.ZoneHistory}), true; more && err == nil; {
		start, count, startBytes := from, len(samples), bytes
		err = e.table.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
			reach, err := ReadReach(snap)
			if err != nil {
				return err
			}
			samples, bytes = samples[:count], startBytes
			from, more, err = scanSome(snap, start, func(k format.Key, value []byte) (bool, error) {
				if k.Until() > reach.Oldest {
					bytes += uint64(format.KeySize + len(value))
				}
				for ; bytes >= every; bytes -= every {
					samples = append(samples, k.Until())
				}
				return true, nil
			})
			return err
		})
	}
	return samples, err
}

// scanSome passes up to scanItems items of the history, and returns where to go on.
func scanSome(snap node.Snapshot, from format.Key, fn func(format.Key, []byte) (bool, error)) (next format.Key, more bool, err error) {
	count := 0
	err = snap.Scan(from, from.EndOfZone(), func(k format.Key, value []byte) (bool, error) {
		next = k.Next()
		count++
		wanted, err := fn(k, value)
		more = !wanted || count == scanItems
		return !more, err
	})
	return next, more, err
}

// A pass is one run through the history.
type pass struct {
	store *inode.Store
	limit format.Seq
	// keeper is nil until an item has been found due, so that a pass with nothing to do disturbs no writer.
	keeper *Keeper
	// previous is the last key that has been dealt with.
	previous format.Key
	doomed   []format.Key
}

var errNeedsKeeper = errors.New("an item is due")

// pass drops the items of up to a limit.
func (e *Expirer) pass(ctx context.Context, limit format.Seq, early bool) error {
	t := e.table
	p := pass{store: t.store, limit: limit}
	reachMoved := false
	for from, more := (format.Key{Zone: format.ZoneHistory}), true; more; {
		start, before := from, p
		err := t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			p = before
			p.doomed = nil
			if p.keeper != nil {
				p.keeper.Use(snap)
			}
			from, more, err = scanSome(snap, start, p.visit)
			return err
		})
		if errors.Is(err, errNeedsKeeper) {
			from, more, p = start, true, before
			p.doomed = nil
			err = t.store.Node.ReadAfterBarrier(ctx, p.begin)
		}
		// The reach moves first, so no reader takes a history with items missing for whole.
		if err == nil && len(p.doomed) > 0 && !reachMoved {
			reachMoved = true
			err = t.editReach(ctx, func(reach *format.HistoryReach, _ format.Seq) {
				if p.limit > reach.Oldest {
					reach.Oldest, reach.Early = p.limit, early
				}
			})
		}
		if err == nil && len(p.doomed) > 0 {
			err = t.store.Do(ctx, node.Removing, p.drop)
			e.steps.Add(1)
		}
		if err != nil {
			return err
		}
	}
	e.passed = max(e.passed, limit)
	if !reachMoved {
		return nil
	}
	return t.store.Node.Commits.Sync(ctx)
}

func (p *pass) begin(snap node.Snapshot) (err error) {
	p.limit = min(p.limit, snap.LastSeq)
	p.keeper, err = NewKeeper(snap)
	return err
}

func (p *pass) visit(k format.Key, value []byte) (more bool, err error) {
	// Up to previous's Until, the same inode or xattr was as previous says.
	var since format.Seq
	if k.ID == p.previous.ID && k.Type == p.previous.Type && (k.Type == format.TypePastState || k.A == p.previous.A) {
		since = p.previous.Until()
	}
	p.previous = k
	if k.Until() > p.limit || k.Type == format.TypePastName { // a name goes with its state
		return true, nil
	}
	if p.keeper == nil {
		return false, errNeedsKeeper
	}
	if k.Type == format.TypePastState {
		err = p.visitState(k, value, since)
	} else {
		err = p.visitXattr(k, since)
	}
	return len(p.doomed) < inode.StepItems, err
}

func (p *pass) visitState(k format.Key, value []byte, since format.Seq) error {
	s, err := format.ParsePastState(k, value)
	if err != nil {
		return err
	}
	needed, err := p.keeper.needsState(&s, since)
	// The last state says whether the earlier ones have their xattrs.
	if err == nil && !needed && s.XattrsDropped {
		needed, err = p.keeper.anyHolds(s.Ino, 0, s.Until)
	}
	if err != nil || needed {
		return err
	}
	p.doomed = append(p.doomed, k)
	if s.Lost.Dir != 0 {
		name, _ := p.store.NameHash().PastName(&s)
		p.doomed = append(p.doomed, name)
	}
	return nil
}

func (p *pass) visitXattr(k format.Key, since format.Seq) error {
	needed, err := p.keeper.anyHolds(format.Ino(k.ID), since, k.Until())
	if err == nil && !needed {
		p.doomed = append(p.doomed, k)
	}
	return err
}

func (p *pass) drop(o inode.Op) error {
	if _, err := o.Seq(); err != nil {
		return err
	}
	for _, k := range p.doomed {
		o.Delete(k)
	}
	return nil
}
