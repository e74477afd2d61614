package node

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/lock"
)

const (
	// A node is busy with a key if it wants it back within busyGap of losing it,
	// and has stopped once it leaves the key alone for that long.
	busyGap = int64(700 * time.Microsecond)
	// A busy node's turn is shortTurn, and doubles up to longTurn while another is waiting from its start.
	shortTurn = int64(4 * time.Millisecond)
	longTurn  = int64(32 * time.Millisecond)
	// writeFollows is how soon after the grant of a read a write counts as its sequel.
	writeFollows = int64(5 * time.Millisecond)
)

// demand remembers how this node has used the inodes that it has had to wait for.
// It only tunes handoffs, so keys that share a slot just displace each other.
type demand [256]usage

type usage struct {
	key lock.Key
	// granted is when this turn began, and turn how long it may last. Lost is when it ended, or 0.
	granted, turn, lost int64
	used, written       int64
	// busy and writer are scores: for wanting the key straight back, and for writing soon after asking to read.
	busy, writer int8
	askedToRead  bool // and has not written since
	// finishing counts the calls that have let go of the key, but have not returned.
	finishing int32
}

const likely, certain = 2, 4

func raise(score *int8, by int8) { *score = min(max(*score+by, 0), certain) }

func (d *demand) slot(k lock.Key) *usage { return &d[k.ID*0x9e3779b97f4a7c15>>56] }

// of returns nil for a key that is not remembered.
func (d *demand) of(k lock.Key) *usage {
	if u := d.slot(k); u.key == k && k.Space == wire.SpaceInode {
		return u
	}
	return nil
}

// wait notes that an operation has to wait, and returns the mode to ask for.
func (d *demand) wait(w lock.Want, now int64) lock.Mode {
	u := d.of(w.Key)
	if u == nil && w.Key.Space == wire.SpaceInode {
		*d.slot(w.Key) = usage{key: w.Key, askedToRead: w.Mode == lock.Read}
	}
	if u == nil || u.lost == 0 {
		return w.Mode
	}
	// The operation that was waiting for the grant may have ended long after the revoke.
	if now-max(u.lost, u.used) < busyGap {
		raise(&u.busy, 1)
	} else {
		raise(&u.busy, -2)
	}
	if u.askedToRead && w.Mode == lock.Write && now-u.granted < writeFollows {
		raise(&u.writer, 2) // the key went between the read and its sequel
	} else if u.askedToRead {
		raise(&u.writer, -1)
	}
	u.lost, u.askedToRead = 0, w.Mode == lock.Read
	if u.writer >= likely && now-u.written < int64(time.Second) {
		return lock.Write // saves a second handoff a moment later
	}
	return w.Mode
}

func (d *demand) grant(k lock.Key, now int64) {
	if u := d.of(k); u != nil {
		u.granted, u.used = now, now
	}
}

func (d *demand) end(k lock.Key, wrote bool, clock func() int64) {
	u := d.of(k)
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

// finishing counts the rest of a call as use of a key, until done. The node would
// otherwise seem to have stopped, and lose its turn after each call.
func (n *Node) finishing(k lock.Key) (done func()) {
	count := func(change int32) {
		n.locks.mu.Lock()
		defer n.locks.mu.Unlock()
		if u := n.locks.demand.of(k); u != nil {
			u.finishing, u.used = max(u.finishing+change, 0), n.now()
		}
	}
	count(1)
	return func() { count(-1) }
}

// revoked sets the length of the turn that another node has now asked to end.
func (u *usage) revoked(now int64) {
	if now-u.granted < busyGap {
		u.turn = min(max(2*u.turn, shortTurn), longTurn)
	} else {
		u.turn = shortTurn
	}
}

// keeps reports whether a node's turn goes on. A reader's is always short, as it loses nothing but a round
// trip. With none, it would never get to the end of a file that another node keeps appending to.
func (u *usage) keeps(inUse bool, now int64) bool {
	turn := shortTurn
	if u.writer >= likely || u.written > u.granted || !u.askedToRead {
		turn = u.turn
	}
	return u.busy >= likely && now-u.granted < turn && (inUse || u.finishing > 0 || now-u.used < busyGap)
}

// revoke passes on a revoke, at the end of the node's turn if it is busy with
// the key. Handing a lock over costs a commit, so it should buy many operations.
func (n *Node) revoke(w lock.Want) {
	s := &n.locks
	deliver := func(first bool) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		if now, u := n.now(), s.demand.of(w.Key); u != nil {
			if first {
				u.revoked(now)
			}
			if u.keeps(s.cache.InUse(w.Key), now) {
				return false
			}
			u.lost = now
		}
		s.cache.Revoke(w)
		return true
	}
	if deliver(true) {
		return
	}
	go func() {
		// Go's timers are too coarse for this.
		for pause := unix.NsecToTimespec(busyGap); ; {
			_ = unix.Nanosleep(&pause, nil)
			if deliver(false) {
				return
			}
		}
	}()
}
