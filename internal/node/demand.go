package node

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/wire"
	"github.com/scout-archive/scout/lock"
)

const (
	// A key is busy if it is wanted again within busyGap of being written.
	busyGap = int64(500 * time.Microsecond)
	// maxGrace is how long a busy holder may keep a lock that another node wants.
	maxGrace = int64(8 * time.Millisecond)
)

// demand remembers how this node has lately used some inodes. It only tunes
// handoffs, so keys that share a slot just displace each other.
type demand [256]usage

type usage struct {
	key     lock.Key
	written int64 // when the last write ended
	open    bool  // nothing has followed that write yet
	streak  uint8 // writes in a row that were soon followed by another use
}

func (d *demand) slot(k lock.Key) *usage { return &d[k.ID*0x9e3779b97f4a7c15>>56] }

func (d *demand) begin(k lock.Key, now func() int64) {
	if u := d.slot(k); u.key == k && u.open {
		if u.open = false; now()-u.written < busyGap {
			u.streak = min(u.streak+1, 8)
		} else {
			u.streak /= 2
		}
	}
}

func (d *demand) end(w lock.Want, now func() int64) {
	if w.Mode != lock.Write || w.Key.Space != wire.SpaceInode {
		return
	}
	u := d.slot(w.Key)
	if u.key != w.Key {
		*u = usage{key: w.Key}
	}
	u.written, u.open = now(), true
}

// aboutToWrite reports whether the key is in a run of writes that is still going.
func (d *demand) aboutToWrite(k lock.Key, now int64) bool {
	u := d.slot(k)
	return u.key == k && u.streak >= 3 && now-u.written < 2*busyGap
}

// revoke passes on a revoke, after a short grace if the key is busy. Handing a
// lock over costs a commit, so it should buy more than one operation.
func (n *Node) revoke(w lock.Want) {
	s, start := &n.locks, n.now()
	deliver := func(first bool) bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		now, u := n.now(), s.demand.slot(w.Key)
		// Right after a grant, the user that waited for it has not run yet.
		justGranted := first && u.key == w.Key && u.streak >= 3 && !u.open
		if now-start < maxGrace && (justGranted || s.demand.aboutToWrite(w.Key, now)) {
			return false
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
