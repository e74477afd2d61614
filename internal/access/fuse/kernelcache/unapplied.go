package kernelcache

import (
	"maps"
	"sync"
	"sync/atomic"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A ReplyEffect is what the kernel does to its size for a file when it applies a reply.
type ReplyEffect uint8

const (
	// RaisesSize is for a write. Raises can be applied in any order.
	RaisesSize ReplyEffect = iota
	// SetsSize is for the rest. The kernel may go on to truncate pages, for which it waits for their locks.
	SetsSize
)

// forgetAfter is when a reply counts as applied without a look, if many threads have come and gone.
const forgetAfter = 10 * time.Second

// unappliedReplies has the replies that change the kernel's size for a file whatever has
// happened since they were sent, for as long as the kernel may not have applied them.
//
// The thread that waited applies such a reply when it next runs, which on a busy host can be after
// another node has changed the file. It would then undo a correction. Nothing tells the daemon
// when that thread is done, so a correction looks at the thread in /proc.
//
// Only each thread's last reply is kept, because a thread makes its next request only after that.
type unappliedReplies struct {
	// unsent counts the replies that have yet to reach the kernel. While there are none, replied takes no lock.
	unsent atomic.Int32
	// reportReplies has replied called for all that have, unless it is nil.
	reportReplies func()

	mu      sync.Mutex
	replies map[waiter]reply
	pruneAt int
}

// A waiter is a thread. All those in another PID namespace have id 0, and are told apart by inode.
type waiter struct {
	thread proc.Thread
	ino    format.Ino
}

type reply struct {
	ino    format.Ino
	unique uint64
	effect ReplyEffect
	sent   time.Time // zero until then
}

// add comes before the reply is sent.
func (u *unappliedReplies) add(h *gofuse.InHeader, ino format.Ino, effect ReplyEffect) {
	w, r := waiter{thread: proc.Thread(h.Pid)}, reply{ino: ino, unique: h.Unique, effect: effect}
	if w.thread == 0 {
		w.ino, r.sent = ino, time.Now()
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	last, found := u.replies[w]
	if last.unique > r.unique {
		return // an asynchronous write, which the thread has not waited for
	}
	if found && last.sent.IsZero() {
		u.unsent.Add(-1)
	}
	if r.sent.IsZero() {
		u.unsent.Add(1)
	}
	if len(u.replies) >= u.pruneAt {
		u.prune()
	}
	u.replies[w] = r
}

func (u *unappliedReplies) prune() {
	if u.replies == nil {
		u.replies = map[waiter]reply{}
	}
	maps.DeleteFunc(u.replies, func(_ waiter, r reply) bool { return !r.sent.IsZero() && time.Since(r.sent) > forgetAfter })
	u.pruneAt = 2*len(u.replies) + 64
}

// reading notes a request to read pages, which shows that its thread has finished with any reply that set a size.
// The thread then waits for a page's lock, and would be taken for one that is truncating.
func (u *unappliedReplies) reading(h *gofuse.InHeader) {
	w := waiter{thread: proc.Thread(h.Pid)}
	if r := u.lastOf(w); r.effect == SetsSize && !r.sent.IsZero() {
		u.remove(w, r.unique)
	}
}

// lastOf returns a thread's last reply, or the zero reply.
func (u *unappliedReplies) lastOf(w waiter) reply {
	get := func() (reply, bool) {
		u.mu.Lock()
		defer u.mu.Unlock()
		r, found := u.replies[w]
		return r, found
	}
	r, found := get()
	if found && r.sent.IsZero() && u.reportReplies != nil {
		u.reportReplies()
		r, _ = get()
	}
	return r
}

// replied is called after every reply.
func (u *unappliedReplies) replied(id uint32, unique uint64) {
	if u.unsent.Load() == 0 {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	w := waiter{thread: proc.Thread(id)}
	if r, found := u.replies[w]; found && r.unique == unique && r.sent.IsZero() {
		r.sent = time.Now()
		u.replies[w] = r
		u.unsent.Add(-1)
	}
}

// await waits for the threads that have a reply about an inode with at least some effect.
// It reports whether one that sets the size may still be at it, waiting for a lock in the kernel.
func (u *unappliedReplies) await(ino format.Ino, least ReplyEffect) (isBlocked bool) {
	for w, r := range u.about(ino, least) {
		sent, pending := u.awaitSent(w, r.unique)
		if !pending {
			continue
		}
		if proc.AwaitProgress([]proc.Thread{w.thread}, sent) && r.effect == SetsSize && !w.thread.IsReading() {
			isBlocked = true
			continue
		}
		u.remove(w, r.unique)
	}
	return isBlocked
}

func (u *unappliedReplies) about(ino format.Ino, least ReplyEffect) map[waiter]reply {
	u.mu.Lock()
	defer u.mu.Unlock()
	found := map[waiter]reply{}
	for w, r := range u.replies {
		if r.ino == ino && r.effect >= least {
			found[w] = r
		}
	}
	return found
}

// awaitSent reports false if the reply is no longer its thread's last.
func (u *unappliedReplies) awaitSent(w waiter, unique uint64) (sent time.Time, pending bool) {
	for {
		r := u.lastOf(w)
		if r.unique != unique || !r.sent.IsZero() {
			return r.sent, r.unique == unique
		}
		wait.Pause(wait.PollInterval)
	}
}

func (u *unappliedReplies) remove(w waiter, unique uint64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.replies[w].unique == unique {
		delete(u.replies, w)
	}
}
