package stager

import (
	"context"
	"slices"
	"sync"

	"github.com/scout-archive/scout/internal/fs/inode"
)

// A priority is a request's place in the queues for memory and fetches.
type priority struct {
	uid uint32
	// urgent means that a program is waiting to read or write.
	urgent bool
}

type urgentKey struct{}

func withUrgency(ctx context.Context) context.Context {
	return context.WithValue(ctx, urgentKey{}, true)
}

func priorityOf(ctx context.Context) priority {
	return priority{inode.RequesterOf(ctx).UID, ctx.Value(urgentKey{}) != nil}
}

// fairSemaphore is a semaphore that serves urgent requests first, and otherwise users in
// rotation. It keeps a reserve from the rest, so that an urgent one does not
// even wait for those that have begun.
type fairSemaphore struct {
	reserve int64

	mu           sync.Mutex
	free         int64
	urgent, rest roundRobin
}

// A roundRobin is the users who wait, next first, each with a queue.
type roundRobin struct {
	uids   []uint32
	queues map[uint32][]*waiter
}

type waiter struct {
	amount  int64
	granted chan struct{}
}

func newFairSemaphore(size, reserve int64) *fairSemaphore {
	return &fairSemaphore{
		free: size, reserve: reserve,
		urgent: roundRobin{queues: map[uint32][]*waiter{}}, rest: roundRobin{queues: map[uint32][]*waiter{}},
	}
}

func (f *fairSemaphore) acquire(ctx context.Context, t priority, amount int64) error {
	mine, r := &waiter{amount, make(chan struct{})}, &f.rest
	if t.urgent {
		r = &f.urgent
	}
	f.mu.Lock()
	r.join(t.uid, mine)
	f.grant()
	f.mu.Unlock()
	select {
	case <-mine.granted:
		return nil
	case <-ctx.Done():
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if !r.leave(t.uid, mine) {
		f.free += amount // it was granted meanwhile
	}
	f.grant()
	return ctx.Err()
}

func (f *fairSemaphore) Release(amount int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.free += amount
	f.grant()
}

func (f *fairSemaphore) grant() {
	f.grantTo(&f.urgent, 0)
	if len(f.urgent.uids) == 0 {
		f.grantTo(&f.rest, f.reserve)
	}
}

func (f *fairSemaphore) grantTo(r *roundRobin, reserve int64) {
	for len(r.uids) > 0 {
		uid := r.uids[0]
		next := r.queues[uid][0]
		if next.amount > f.free-reserve {
			return
		}
		f.free -= next.amount
		close(next.granted)
		r.uids = r.uids[1:]
		r.queues[uid] = r.queues[uid][1:]
		if len(r.queues[uid]) > 0 {
			r.uids = append(r.uids, uid)
		} else {
			delete(r.queues, uid)
		}
	}
}

func (r *roundRobin) join(uid uint32, t *waiter) {
	r.queues[uid] = append(r.queues[uid], t)
	if len(r.queues[uid]) == 1 {
		r.uids = append(r.uids, uid)
	}
}

// leave reports whether the waiter was still in the queue.
func (r *roundRobin) leave(uid uint32, t *waiter) bool {
	i := slices.Index(r.queues[uid], t)
	if i < 0 {
		return false
	}
	r.queues[uid] = slices.Delete(r.queues[uid], i, i+1)
	if len(r.queues[uid]) == 0 {
		delete(r.queues, uid)
		r.uids = slices.DeleteFunc(r.uids, func(u uint32) bool { return u == uid })
	}
	return true
}
