// Package turns decides how long a node keeps an inode's lock after another node
// has asked for it, and in which mode it asks for the lock back.
//
// Handing a lock over costs a commit and a cold cache. Two nodes that both keep
// writing one inode would pay that for every operation, so a node that is busy with
// a key keeps it for a turn of a few milliseconds. An idle node gives it up at once.
//
// All this only tunes performance: a wrong guess costs time, never correctness.
// The package has no mutex and no clock. Times are nanoseconds on the caller's clock.
package turns

import (
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/lock"
)

const (
	// BusyGap is how soon a node must want a key back, after losing it, to count as
	// busy with it. It has stopped once it leaves the key alone for that long.
	BusyGap = int64(700 * time.Microsecond)
	// A busy node's turn is shortTurn, and doubles up to longTurn while another is waiting from its start.
	shortTurn = int64(4 * time.Millisecond)
	longTurn  = int64(32 * time.Millisecond)
	// writeFollows is how soon after the grant of a read a write counts as a part of the same call.
	writeFollows = int64(5 * time.Millisecond)
)

// A Table remembers how this node has used the inodes that it has had to wait for.
// Keys that share a slot displace each other. The zero Table is ready for use.
type Table [256]usage

type usage struct {
	key lock.Key
	// granted is when this turn began, and turn how long it may last. lost is when it ended, or 0.
	granted, turn, lost int64
	used, written       int64
	// busy and writer are scores: for wanting the key straight back, and for writing soon after asking to read.
	busy, writer int8
	askedToRead  bool // and has not written since
	// finishing counts the calls that have let go of the key, but have not returned.
	finishing int32
}

// A score is acted on from likely upward, and goes no higher than certain.
const likely, certain = 2, 4

func raise(score *int8, by int8) { *score = min(max(*score+by, 0), certain) }

func (t *Table) slot(k lock.Key) *usage { return &t[k.ID*0x9e3779b97f4a7c15>>56] }

// of returns nil for a key that is not remembered.
func (t *Table) of(k lock.Key) *usage {
	if u := t.slot(k); u.key == k && k.Space == leaderpb.SpaceInode {
		return u
	}
	return nil
}

// Wait notes that an operation has to wait, and returns the mode to ask for.
func (t *Table) Wait(w lock.Request, now int64) lock.Mode {
	u := t.of(w.Key)
	if u == nil && w.Key.Space == leaderpb.SpaceInode {
		*t.slot(w.Key) = usage{key: w.Key, askedToRead: w.Mode == lock.Read}
	}
	if u == nil || u.lost == 0 {
		return w.Mode
	}
	// The operation that was waiting for the grant may have ended long after the revoke.
	if now-max(u.lost, u.used) < BusyGap {
		raise(&u.busy, 1)
	} else {
		raise(&u.busy, -2)
	}
	if u.askedToRead && w.Mode == lock.Write && now-u.granted < writeFollows {
		raise(&u.writer, 2) // the key went between the read and the write that followed it
	} else if u.askedToRead {
		raise(&u.writer, -1)
	}
	u.lost, u.askedToRead = 0, w.Mode == lock.Read
	if w.Mode == lock.Read && u.writer >= likely && now-u.written < int64(time.Second) {
		return lock.Write // saves a second handoff a moment later
	}
	return w.Mode
}

// Granted begins a turn.
func (t *Table) Granted(k lock.Key, now int64) {
	if u := t.of(k); u != nil {
		u.granted, u.used = now, now
	}
}

// Used notes that an operation has let go of a key. Most keys are not remembered, and cost no reading of the clock.
func (t *Table) Used(k lock.Key, wrote bool, clock func() int64) {
	u := t.of(k)
	if u == nil {
		return
	}
	u.used = clock()
	if !wrote {
		return
	}
	if u.askedToRead && u.used-u.granted < writeFollows {
		raise(&u.writer, 2)
	}
	u.written, u.askedToRead = u.used, false
}

// AddFinishing changes the count of calls that have let go of a key but have not
// returned. They count as using it.
func (t *Table) AddFinishing(k lock.Key, change int32, now int64) {
	if u := t.of(k); u != nil {
		u.finishing, u.used = max(u.finishing+change, 0), now
	}
}

// Revoked sets the length of the turn that another node has now asked to end.
func (t *Table) Revoked(k lock.Key, now int64) {
	switch u := t.of(k); {
	case u == nil:
	case now-u.granted < BusyGap:
		u.turn = min(max(2*u.turn, shortTurn), longTurn)
	default:
		u.turn = shortTurn
	}
}

// TryEnd ends the turn with a key that has been Revoked, and reports false if it must go on for now.
func (t *Table) TryEnd(k lock.Key, inUse bool, now int64) bool {
	u := t.of(k)
	if u == nil {
		return true
	}
	if u.keeps(inUse, now) {
		return false
	}
	u.lost = now
	return true
}

// keeps reports whether a node's turn goes on. A reader's is always short, as it loses nothing but a round
// trip. With none, it would never get to the end of a file that another node keeps appending to.
func (u *usage) keeps(inUse bool, now int64) bool {
	turn := shortTurn
	if u.writer >= likely || u.written > u.granted || !u.askedToRead {
		turn = u.turn
	}
	return u.busy >= likely && now-u.granted < turn && (inUse || u.finishing > 0 || now-u.used < BusyGap)
}
