package node

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/node/datapath/readahead"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/node/turns"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// maxLockRanges bounds the cached locks: enough for four million inodes.
const maxLockRanges = 4096

// Locks are the locks that the node holds, and shares among its operations. They stay
// with the node when an operation ends, until the leader revokes them; see Revoker.
type Locks struct {
	life      *lifetime
	readAhead *readahead.Reader
	openRefs  *OpenRefs
	sharing   *sharing.Table

	stream *stream // its mutex guards the rest
	cache  *lock.Cache
	turns  turns.Table
}

// lockEnv carries out what the lock cache decides. It is called under the stream's mutex.
type lockEnv struct {
	stream   *stream
	revoker  *Revoker
	openRefs *OpenRefs
	sharing  *sharing.Table
}

func (e lockEnv) Request(w lock.Request) {
	e.stream.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Request{Request: leaderpb.FromLockRequest(w)}})
}

func (e lockEnv) BeginRevocation(rev *lock.Revocation) {
	go e.revoker.revoke(rev, e.revoker.nextEpoch())
}

func (e lockEnv) Release(h lock.RangeRights) {
	e.openRefs.dropWatchers(h)
	e.sharing.Released(&h)
	release := &leaderpb.Release{Rights: leaderpb.FromRangeRights(h), OpenRefs: e.openRefs.reportReleased(h)}
	e.stream.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Release{Release: release}})
}

// tryAcquire takes a key if that needs no waiting.
func (l *Locks) tryAcquire(w lock.Request) bool {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	return l.cache.TryAcquire(w)
}

// prefetch asks for a key, and does not wait for it.
func (l *Locks) prefetch(w lock.Request) {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	l.cache.Prefetch(w)
}

// acquire waits for a key, and returns the mode in which it got it, which may be stronger.
// An urgent caller may use a key that is being given up; see WritingBack.
func (l *Locks) acquire(ctx context.Context, w lock.Request, urgent bool) (lock.Request, error) {
	admitted := make(chan struct{})
	l.stream.mu.Lock()
	l.sharing.Waiting(w)
	w.Mode = l.turns.Wait(w, l.life.now())
	waiter := &lock.Waiter{Request: w, Urgent: urgent, Admit: func() { close(admitted) }}
	l.cache.Acquire(waiter)
	l.stream.mu.Unlock()

	err := l.life.wait(ctx, admitted)
	if err != nil {
		l.stream.mu.Lock()
		defer l.stream.mu.Unlock()
		if !l.cache.Cancel(waiter) {
			l.cache.Done(w) // it was admitted just as it gave up
		}
	}
	return w, err
}

// release ends an operation's use of its keys.
func (l *Locks) release(held []lock.Request, wrote bool) {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	for _, w := range held {
		l.turns.Used(w.Key, wrote && w.Mode != lock.Read, l.life.now)
		l.cache.Done(w)
	}
}

// extendUse counts the rest of a call as use of a key, until done. The node would
// otherwise seem to have stopped, and lose its turn after each call.
func (l *Locks) extendUse(k lock.Key) (done func()) {
	count := func(change int32) {
		l.stream.mu.Lock()
		defer l.stream.mu.Unlock()
		l.turns.AddFinishing(k, change, l.life.now())
	}
	count(1)
	return func() { count(-1) }
}

// granted takes in a grant from the leader, and lets in the operations that wait for it.
func (l *Locks) granted(g *leaderpb.Grant) {
	added := g.GetAdded().Lock()
	var openElsewhere lock.KeySet
	for _, ino := range g.GetOpenElsewhere() {
		openElsewhere.Add(ino)
	}
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	// Blocks were read ahead without these locks, and their last holder may have written them since.
	l.readAhead.Invalidate()
	l.openRefs.setElsewhere(added.Range, openElsewhere)
	l.turns.Granted(g.GetAsked().Lock().Key, l.life.now())
	l.sharing.Granted(&added, g.GetRoot())
	l.cache.Granted(g.GetAsked().Lock(), added)
}

// revoked takes in a revoke from the leader. If the node is busy with the key, the lock
// cache hears of it only at the end of the node's turn; see package turns.
func (l *Locks) revoked(w lock.Request) {
	if l.tryRevoke(w, true) {
		return
	}
	go func() {
		// Go's timers are too coarse for this.
		for pause := unix.NsecToTimespec(turns.BusyGap); ; {
			_ = unix.Nanosleep(&pause, nil)
			if l.tryRevoke(w, false) {
				return
			}
		}
	}()
}

func (l *Locks) revokeNow(w lock.Request) {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	l.cache.Revoke(w)
}

// tryRevoke passes a revoke to the cache, unless the node's turn goes on. A node that would rather share the key takes none.
func (l *Locks) tryRevoke(w lock.Request, first bool) bool {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	now := l.life.now()
	if first {
		l.turns.Revoked(w.Key, now)
	}
	if !l.sharing.Revoked(w) && !l.turns.TryEnd(w.Key, l.cache.InUse(w.Key), now) {
		return false
	}
	l.cache.Revoke(w)
	return true
}

// drain shuts urgent users out of rights that are being given up, and reports whether the last has finished.
func (l *Locks) drain(rev *lock.Revocation) bool {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	return l.cache.Drain(rev)
}

// finish releases drained rights to the leader.
func (l *Locks) finish(rev *lock.Revocation) {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	l.cache.Finish(rev)
}

// shareClosed begins to give up the write locks of those inodes that this node does not
// have open, and offers them to the nodes that wait for another revocation.
func (l *Locks) shareClosed(inos []format.Ino, beside *lock.Revocation) {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	var last format.Ino
	for _, ino := range inos {
		if _, open := l.openRefs.here[ino]; !open {
			l.cache.Revoke(lock.Request{Key: inodeKey(ino), Mode: lock.Read})
			last = ino
		}
	}
	if last != 0 && inodeKey(last).Range() != beside.Range {
		offer := &leaderpb.Offer{Awaited: slices.Collect(beside.Needed.IDs(beside.Range)), Next: uint64(last)}
		l.stream.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_Offer{Offer: offer}})
	}
}

// age lets keys that were contended a while ago go with their neighbours again.
func (l *Locks) age() {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	l.cache.Age()
}

// Ranges returns how many ranges of locks the node keeps.
func (l *Locks) Ranges() int {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	return l.cache.Len()
}

// LimitRanges replaces maxLockRanges for this node, so that a test can reach it.
func (l *Locks) LimitRanges(limit int) {
	l.stream.mu.Lock()
	defer l.stream.mu.Unlock()
	l.cache.SetLimit(limit)
}
