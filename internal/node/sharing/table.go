package sharing

import (
	"context"
	"errors"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// ErrUnshared ends a try at an operation that needs the inode's ordinary lock after all.
var ErrUnshared = errors.New("the operation cannot share the inode")

const (
	// A node offers to share an inode once it has been asked for it after a change enoughLosses times in a row, or once after busyChanges.
	enoughLosses, busyChanges = 2, 8
	// contendedFor is how long after the last sign of contention a node still asks to share.
	contendedFor = 2 * time.Second
	// maxAlone is how long a node keeps a Holding while no other node is seen to change the inode.
	maxAlone = 3 * time.Second
	// It keeps one for maxIdle after its own last change, if it makes idleLookups meanwhile.
	maxIdle     = 250 * time.Millisecond
	idleLookups = 16

	// A node that needs the ordinary lock after fewer than enoughChanges has shared in vain. From the
	// second time on it then refuses to share, for a time that doubles from minRefusal to maxRefusal.
	enoughChanges          = 32
	minRefusal, maxRefusal = 250 * time.Millisecond, 32 * time.Second
	// costlyRefusal is how long it refuses after it has found that turns would be quicker.
	costlyRefusal = 4 * time.Second

	// After so many offers in a row that no other node took up, a node makes none for offerPause.
	maxLoneOffers = 8
	offerPause    = 5 * time.Second
)

// A Use is what an operation would do with an inode that it could share.
type Use uint8

const (
	// Lookup finds a name, or checks a permission on the way to making one.
	Lookup Use = iota
	// Change adds names, or writes. Only this makes a node offer to share.
	Change
	// MinorRead and MinorChange share only if the node does so already.
	MinorRead
	MinorChange
)

// OrdinaryMode returns the mode of the lock that the use needs when the inode is not shared.
func (u Use) OrdinaryMode() lock.Mode {
	if u == Change || u == MinorChange {
		return lock.Write
	}
	return lock.Read
}

// A Leader asks the leader for sublocks.
type Leader func(context.Context, *leaderpb.SublockRequest) (*leaderpb.SublockReply, error)

// A Table has a node's holdings, and decides which inodes it asks to share. It is safe for concurrent use.
type Table struct {
	// Losses outlast the holdings in which they came about.
	Losses Losses

	leader  Leader
	now     func() time.Time
	enabled bool
	always  atomic.Bool

	mu       sync.Mutex
	holdings map[format.Ino]*Holding
	// histories has the inodes that this node has lately had to wait for, or has lost to a writer. Those that share a slot displace each other.
	histories [256]slot
}

type slot struct {
	// ino is also read without the mutex, so that other inodes cost next to nothing.
	ino atomic.Uint64
	history
}

type history struct {
	// changes counts the node's operations that have changed the inode since its last loss.
	changes  int
	losses   int
	lastLoss time.Time
	// The node asks to share until shareUntil. It accepts no offer until refuseUntil, and makes none until pauseUntil.
	shareUntil, refuseUntil, pauseUntil time.Time
	// refusal is how long the next one lasts.
	refusal    time.Duration
	loneOffers int
}

// NewTable returns a table with no holdings. Unless enabled, it never asks to share.
func NewTable(leader Leader, now func() time.Time, enabled bool) *Table {
	return &Table{leader: leader, now: now, enabled: enabled, holdings: map[format.Ino]*Holding{}}
}

// ShareAlways has the node share whenever it can, and not only under contention, so that a test can be sure of it.
func (t *Table) ShareAlways() { t.always.Store(true) }

func (t *Table) slot(ino format.Ino) *slot { return &t.histories[uint64(ino)*0x9e3779b97f4a7c15>>56] }

// history returns nil for an inode that is not remembered. The caller holds the mutex.
func (t *Table) history(ino format.Ino) *history {
	if s := t.slot(ino); s.ino.Load() == uint64(ino) {
		return &s.history
	}
	return nil
}

// Prefers notes a use of an inode, and reports whether that should share it.
func (t *Table) Prefers(ino format.Ino, use Use) bool {
	always := t.always.Load()
	if !t.enabled || !always && t.slot(ino).ino.Load() != uint64(ino) {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	h := t.history(ino)
	if h != nil && use == Change {
		h.changes++
	}
	// Were an abandoned holding to count, two threads could keep changing the mode for each other.
	if held := t.holdings[ino]; held != nil && !held.abandoned {
		if !held.onlyPassedThrough(use, t.now()) {
			return true
		}
		held.abandoned = true
		if h != nil {
			h.shareUntil = time.Time{}
		}
	}
	return (use == Lookup || use == Change) && (always || h != nil && t.now().Before(h.shareUntil))
}

// onlyPassedThrough notes a use, and reports whether the node has lately used a shared directory only on the
// way to other files. That is slower than under the ordinary lock, with which a kernel can cache its attributes.
func (h *Holding) onlyPassedThrough(use Use, now time.Time) bool {
	switch use {
	case Change, MinorChange:
		h.lastChange, h.lookups = now, 0
	case Lookup:
		h.lookups++
	case MinorRead:
	}
	return h.lookups >= idleLookups && now.Sub(h.lastChange) >= maxIdle
}

// Holding returns that of an inode whose lock the caller is using in concurrent mode.
func (t *Table) Holding(ino format.Ino) *Holding {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.holdings[ino]
}

// sharedIn yields the inodes on which some rights are for concurrent mode.
func sharedIn(r *lock.RangeRights) iter.Seq[uint64] {
	if r.Range.Space != leaderpb.SpaceInode {
		return lock.KeySet{}.IDs(r.Range)
	}
	return r.Rights[lock.Concurrent].IDs(r.Range)
}

// Granted comes before any operation can use the rights.
func (t *Table) Granted(added *lock.RangeRights, root *leaderpb.Root) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id := range sharedIn(added) {
		t.holdings[format.Ino(id)] = newHolding(format.Ino(id), root, t.leader, t.now)
	}
}

// Released ends the holdings among rights that the node has given up.
func (t *Table) Released(released *lock.RangeRights) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for id := range sharedIn(released) {
		ino := format.Ino(id)
		if h := t.history(ino); h != nil {
			h.ended(t.holdings[ino], t.now())
		}
		delete(t.holdings, ino)
	}
}

func (h *history) ended(held *Holding, now time.Time) {
	if held.lookups >= idleLookups && now.Sub(held.lastChange) >= maxIdle/2 {
		h.shareUntil = time.Time{} // or nodes that only look names up would keep offering the directory to each other
		return
	}
	if !held.hadCompany.Load() {
		h.loneOffers++
		if h.loneOffers >= maxLoneOffers {
			h.loneOffers, h.shareUntil, h.pauseUntil = 0, now, now.Add(offerPause)
		}
		return
	}
	h.loneOffers = 0
	if held.changes.Load() >= enoughChanges && now.Sub(held.lastMet) < maxAlone && !now.Before(h.refuseUntil) {
		h.refusal, h.shareUntil = 0, now.Add(contendedFor)
	}
}

// remember is history, but makes one unless that would displace an inode which is being shared.
func (t *Table) remember(ino format.Ino, now time.Time) *history {
	s := t.slot(ino)
	if other := format.Ino(s.ino.Load()); other != ino {
		if t.holdings[other] != nil || now.Before(s.shareUntil) {
			return nil
		}
		s.ino.Store(uint64(ino))
		s.history = history{}
	}
	return &s.history
}

// Revoked notes that a node has asked for a key that this one holds, or is still waiting for it.
// It reports whether this node would rather share the inode than keep it for a turn.
func (t *Table) Revoked(w lock.Request) (ratherShare bool) {
	if !t.enabled || w.Key.Space != leaderpb.SpaceInode || w.Mode == lock.Read {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	ino, now := format.Ino(w.Key.ID), t.now()
	h := t.remember(ino, now)
	if h == nil {
		return false
	}
	h.lose(w.Mode == lock.Concurrent, now)
	// After offers that nobody took up, the other node may be one that cannot share, and takes whole turns.
	return now.Before(h.shareUntil) && t.holdings[ino] == nil && (w.Mode == lock.Concurrent || h.loneOffers == 0)
}

// lose takes in a revoke. With offered, the other node wants to share.
func (h *history) lose(offered bool, now time.Time) {
	if now.Sub(h.lastLoss) > contendedFor {
		h.losses = 0
	}
	if h.changes > 0 {
		h.lastLoss = now
		h.losses++
	}
	offers := (h.losses >= enoughLosses || h.changes >= busyChanges) && !now.Before(h.pauseUntil)
	if (offered || offers) && !now.Before(h.refuseUntil) {
		h.shareUntil = now.Add(contendedFor)
	}
	h.changes = 0
}

// Waiting notes that an operation has to wait for a key. If that ends a holding too early, the node stops sharing for a while.
func (t *Table) Waiting(w lock.Request) {
	if !t.enabled || w.Key.Space != leaderpb.SpaceInode || w.Mode == lock.Concurrent {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	ino, now := format.Ino(w.Key.ID), t.now()
	held, h := t.holdings[ino], t.remember(ino, now)
	if held == nil || held.abandoned {
		return
	}
	held.abandoned = true
	switch {
	case h == nil:
	case held.tooCostly.Load():
		h.refuse(now.Add(costlyRefusal))
	case held.changes.Load() < enoughChanges:
		if h.refusal > 0 {
			h.refuse(now.Add(h.refusal))
		}
		h.refusal = min(max(2*h.refusal, minRefusal), maxRefusal)
	}
}

func (h *history) refuse(until time.Time) {
	h.losses, h.shareUntil, h.refuseUntil = 0, time.Time{}, until
}

// Found notes that a lookup has found a file in a directory. A node that takes the directory back for
// that, and not to change it, is reading what another has made, which sharing would only make slower.
func (t *Table) Found(dir format.Ino) {
	if t.slot(dir).ino.Load() != uint64(dir) {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if h := t.history(dir); h != nil && h.changes == 0 {
		h.losses = 0
	}
}

// Met notes that another node has been seen to change an inode that this one shares.
func (t *Table) Met(ino format.Ino) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if held := t.holdings[ino]; held != nil {
		held.hadCompany.Store(true)
		held.lastMet = t.now()
	}
}

// Alone returns the inodes that the node should stop sharing. Its kernel can cache no attributes of them meanwhile.
func (t *Table) Alone() (inos []format.Ino) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ino, held := range t.holdings {
		if t.now().Sub(held.lastMet) >= maxAlone {
			held.abandoned = true
			inos = append(inos, ino)
		}
	}
	return inos
}
