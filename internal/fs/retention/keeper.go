package retention

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const (
	// Interval is how often the leader should call each of Tick, Expire and RetainNamespaces.
	// They run apart, so that a long pass over files cannot hold up the clock.
	Interval = 500 * time.Millisecond
	// markShare bounds the time between two marks, as one part in this many of their age or
	// of the shortest period that goes by them. So it also bounds how late such a period ends.
	markShare = 16
)

// A Keeper does the work that time brings. Its methods are safe on any node, and on several at once.
type Keeper struct {
	store *inode.Store

	mu sync.Mutex // guards the next three
	// seen is the stored reading that the node has last met, and seenAt is when it first did, by its monotonic clock.
	seen   format.ClockReading
	seenAt time.Duration
	// replaced is the reading before that, which a job may still bring from an earlier commit.
	replaced format.ClockReading

	pass sync.Mutex // is held during a pass over the namespaces
}

// NewKeeper returns the Keeper of a node.
func NewKeeper(store *inode.Store) *Keeper { return &Keeper{store: store} }

// read returns the volume's clock as it is now: the stored one, and the time that this node has seen pass since.
// The wall clock can only hold it back. It also returns the monotonic time of the reading.
func (k *Keeper) read(stored format.ClockReading) (format.ClockReading, time.Duration) {
	k.mu.Lock()
	defer k.mu.Unlock()
	at := k.store.Clock.Monotonic()
	if stored != k.seen && stored != k.replaced {
		k.replaced, k.seen, k.seenAt = k.seen, stored, at
	}
	passed := at - k.seenAt
	wall := format.VolumeTimeOf(k.store.Clock.Wall())
	reached := k.seen.Time.Add(passed + passed/format.CatchUp)
	return format.ClockReading{Time: max(k.seen.Time, min(reached, wall)), Wall: wall}, at
}

// A state is what the last commit says of retention.
type state struct {
	clock   format.VolumeClock
	marks   format.SeqMarks
	lastSeq format.Seq
	// namespaces is those that retain their files.
	namespaces []format.Namespace
	cursors    map[format.NamespaceID]format.RetainCursor
}

func (k *Keeper) readState(ctx context.Context) (s state, err error) {
	err = k.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		s = state{lastSeq: snap.LastSeq}
		s.clock, err = inode.ReadClock(snap)
		if err != nil || !s.clock.Started() {
			return err
		}
		s.marks, err = inode.ReadSeqMarks(snap)
		if err != nil {
			return err
		}
		s.cursors, err = readCursors(snap)
		if err != nil {
			return err
		}
		value, _, err := snap.Get(format.ItemLimits.Key())
		if err != nil {
			return err
		}
		l, err := format.ParseLimits(value)
		s.namespaces = slices.DeleteFunc(l.Namespaces, func(ns format.Namespace) bool { return ns.Retain == 0 })
		return err
	})
	return s, err
}

// isMarkDue reports whether there are changes whose age should be put on record.
func (s *state) isMarkDue(now format.VolumeTime) bool {
	if len(s.marks) == 0 {
		return true
	}
	shortest := s.clock.Keep
	if s.clock.ShorterKeep != 0 {
		shortest = s.clock.ShorterKeep
	}
	for _, ns := range s.namespaces {
		if shortest == 0 || ns.RetainAfter < shortest {
			shortest = max(ns.RetainAfter, 1)
		}
	}
	last := s.marks[len(s.marks)-1]
	return shortest != 0 && s.lastSeq > last.Seq && now.Sub(last.Time) >= max(shortest/markShare, Interval)
}

// Tick stores the volume's clock if that is due, with a mark if one is.
func (k *Keeper) Tick(ctx context.Context) error {
	s, err := k.readState(ctx)
	if err != nil || !s.clock.Started() {
		return err
	}
	now, _ := k.read(s.clock.ClockReading)
	var mark format.Seq
	if s.isMarkDue(now.Time) {
		// Without the barrier, a node whose wall clock is slow could still give a change a lower number.
		err := k.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
			mark = snap.LastSeq
			return nil
		})
		if err != nil {
			return err
		}
	}
	passed := max(now.Time.Sub(s.clock.Time), now.Wall.Sub(s.clock.Wall).Abs())
	if mark == 0 && passed < format.ClockPeriod && !isShorterKeepDue(&s.clock, now.Time) {
		return nil
	}
	return k.store.Do(ctx, node.Removing, func(o inode.Op) error { return k.storeClock(o, mark) })
}

func isShorterKeepDue(clock *format.VolumeClock, now format.VolumeTime) bool {
	return clock.ShorterAt != 0 && clock.ShorterAt <= now
}

func (k *Keeper) storeClock(o inode.Op, mark format.Seq) error {
	clock, err := lockClock(o)
	if err != nil {
		return err
	}
	if err := o.Lock(format.ItemSeqMarks.Key(), lock.Write); err != nil {
		return err
	}
	marks, err := inode.ReadSeqMarks(o.Tx)
	if err != nil {
		return err
	}
	now, at := k.read(clock.ClockReading)
	clock.ClockReading = now
	if isShorterKeepDue(&clock, now.Time) {
		clock.Keep, clock.ShorterKeep, clock.ShorterAt = clock.ShorterKeep, 0, 0
	}
	o.Put(format.ItemClock.Key(), clock.Encode())
	if mark != 0 {
		o.Put(format.ItemSeqMarks.Key(), thin(append(marks, format.SeqMark{ClockReading: now, Seq: mark})).Encode())
	}
	k.mu.Lock()
	k.replaced, k.seen, k.seenAt = k.seen, now, at // so that the time of the commit counts
	k.mu.Unlock()
	return o.Checkpoint()
}

// thin drops the marks whose neighbours are close together for their age. A century leaves some hundreds.
func thin(marks format.SeqMarks) (kept format.SeqMarks) {
	now := marks[len(marks)-1].Time
	for i, m := range marks {
		if i > 0 && i < len(marks)-1 {
			before, after := kept[len(kept)-1].Time, marks[i+1].Time
			if after.Sub(before) <= now.Sub(after)/markShare {
				continue
			}
		}
		kept = append(kept, m)
	}
	return kept
}
