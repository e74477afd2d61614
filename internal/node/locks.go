package node

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lock/filelock"
)

// maxLockRanges bounds the cached locks: enough for four million inodes.
const maxLockRanges = 4096

// lockState is all that the node reports to a new leader, and the stream that
// keeps the leader up to date. One mutex puts the two in order.
type lockState struct {
	epoch atomic.Uint64

	mu     sync.Mutex
	outbox *wire.Outbox[wire.Up]
	cache  *lock.Cache
	demand demand

	pins map[format.Ino]pin
	// pinnedElsewhere is what the last grant of each range said. It may name too many.
	pinnedElsewhere map[lock.Range]lock.Set
	watchers        map[format.Ino]*Watchers

	fileLocks    filelock.Table
	fileRequests map[uint64]*fileRequest
	lastRequest  uint64
}

func (s *lockState) init(n *Node) {
	s.cache = lock.NewCache(lockEnv{n}, maxLockRanges)
	s.pins, s.pinnedElsewhere = map[format.Ino]pin{}, map[lock.Range]lock.Set{}
	s.watchers = map[format.Ino]*Watchers{}
	s.fileRequests = map[uint64]*fileRequest{}
}

// lockEnv sends the lock cache's messages, under the mutex.
type lockEnv struct{ *Node }

func (e lockEnv) Request(w lock.Want) {
	e.locks.outbox.Post(&wire.Up{Body: &wire.Up_Request{Request: wire.FromWant(w)}})
}

func (e lockEnv) Yield(y *lock.Yield) { go e.yield(y, Epoch(e.locks.epoch.Add(1))) }

func (e lockEnv) Release(h lock.Holding) {
	e.locks.dropWatchers(h)
	release := &wire.Release{Holding: wire.FromHolding(h), Pins: e.locks.reportPins(h)}
	e.locks.outbox.Post(&wire.Up{Body: &wire.Up_Release{Release: release}})
}

// hello opens a new stream with what the node holds, and repeats its open requests.
func (n *Node) hello(outbox *wire.Outbox[wire.Up], hung bool) {
	s := &n.locks
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outbox = outbox
	hello := &wire.Hello{
		Member: n.id.Load(), Nonce: n.nonce, Process: n.self.Encode(), Address: n.candidate.Address(),
		Mount: []byte(n.opts.Mount), Agent: n.opts.Agent, Protocol: wire.Protocol, Hung: hung,
		OldestIntent: n.generations.oldestIntent(),
	}
	for ino, p := range s.pins {
		if p.reported {
			hello.Pins = append(hello.Pins, uint64(ino))
		}
	}
	for l := range s.fileLocks.All() {
		hello.FileLocks = append(hello.FileLocks, wire.FromFileLock(l))
	}
	s.cache.Reconnect(func(held []lock.Holding) {
		for _, h := range held {
			hello.Held = append(hello.Held, wire.FromHolding(h))
		}
		outbox.Post(&wire.Up{Body: &wire.Up_Hello{Hello: hello}})
	})
	s.repeatFileRequests()
}

func (n *Node) tryLock(w lock.Want) bool {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	return n.locks.cache.TryAcquire(w)
}

func (n *Node) prefetch(w lock.Want) {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	n.locks.cache.Prefetch(w)
}

// lock waits for a key, and returns the mode in which it got it.
func (n *Node) lock(ctx context.Context, w lock.Want, urgent bool) (lock.Want, error) {
	s, admitted := &n.locks, make(chan struct{})
	s.mu.Lock()
	w.Mode = s.demand.wait(w, n.now())
	waiter := &lock.Waiter{Want: w, Urgent: urgent, Admit: func() { close(admitted) }}
	s.cache.Acquire(waiter)
	s.mu.Unlock()

	err := n.wait(ctx, admitted)
	if err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if !s.cache.Cancel(waiter) {
			s.cache.Done(w)
		}
	}
	return w, err
}

func (n *Node) unlock(held []lock.Want, wrote bool) {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	for _, w := range held {
		n.locks.demand.end(w.Key, wrote && w.Mode == lock.Write, n.now)
		n.locks.cache.Done(w)
	}
}

func (n *Node) granted(g *wire.Grant) {
	added := g.GetAdded().Lock()
	var pinned lock.Set
	for _, ino := range g.GetPinned() {
		pinned.Add(ino)
	}
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	n.nearby.Forget() // another node may have written under these locks
	n.locks.setPinnedElsewhere(added.Range, pinned)
	n.locks.demand.grant(g.GetAsked().Lock().Key, n.now())
	n.locks.cache.Granted(g.GetAsked().Lock(), added)
}

func (n *Node) ageLocks() {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	n.locks.cache.Age()
}

// LockRanges returns how many ranges of locks the node keeps.
func (n *Node) LockRanges() int {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	return n.locks.cache.Len()
}

// LimitLockRanges replaces maxLockRanges for this node, so that a test can reach it.
func (n *Node) LimitLockRanges(limit int) {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	n.locks.cache.SetLimit(limit)
}
