package fuse

import (
	"context"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/restat"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A correction makes the kernel's size and access for an inode right. There is a
// notification that raises the size; see raise.go. All else takes a reply that the
// kernel does not discard; see restat.go.
//
// Corrections come before answers, and giving up a lock never waits for one. The
// kernel is only ever given a size that the file has had, so a call that is under
// way gets a right answer whichever of them it sees.
type correction struct {
	// At most one of these is under way. restating is the answer for the helper.
	raising   bool
	restating *inode.Attr
	// sets counts the replies that have set the size, and setsAtRestat those before restating began.
	sets, setsAtRestat int
	// moves counts the calls of unsettle.
	moves int
	// truncations counts the helper's stats that the kernel has applied, but whose
	// truncation of pages has not ended. It would cut into any data above their size.
	truncations int
	// resizes counts the requests to truncate that have not been answered.
	resizes int

	// ended is when the last raise or restat did.
	ended time.Time

	changed chan struct{} // if set, closed at the next change
}

func (v *view) correcting() *correction {
	if v.correction == nil {
		v.correction = &correction{}
	}
	return v.correction
}

func (c *correction) isIdle() bool { return !c.raising && c.restating == nil }

func (c *correction) wake() {
	if c.changed != nil {
		close(c.changed)
		c.changed = nil
	}
}

// await is called with the mutex held, and returns with it held.
func (k *kernel) await(ctx context.Context, c *correction, ready func() bool) error {
	for !ready() {
		if c.changed == nil {
			c.changed = make(chan struct{})
		}
		changed := c.changed
		k.mu.Unlock()
		select {
		case <-changed:
			k.mu.Lock()
		case <-ctx.Done():
			k.mu.Lock()
			return context.Cause(ctx)
		}
	}
	return nil
}

// resizing brackets a request to truncate. Until that is answered, the kernel takes no size from other replies.
func (k *kernel) resizing(ino format.Ino) (done func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil {
		return func() {}
	}
	c := in.correcting()
	c.resizes++
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		c.resizes--
		c.wake()
	}
}

// settle waits for the replies that have moved the bounds of the kernel's size to be applied.
func (k *kernel) settle(ino format.Ino) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil || !in.unsettled {
		return
	}
	c := in.correcting()
	moves := c.moves
	k.mu.Unlock()
	isBlocked := k.unapplied.await(ino, raisesSize)
	k.mu.Lock()
	in.unsettled = isBlocked || c.moves != moves
}

const (
	// correctPatience is how long the kernel may go on discarding the helper's replies before a request is answered anyway.
	correctPatience = 10 * time.Second
	// fillPatience is the same for a read, whose locked pages may be what keeps the kernel from taking a size.
	fillPatience = time.Second
	// lockedPatience is the same for a locked directory, whose holder may be waiting for the very request.
	lockedPatience = time.Second
	// maxRetryPause is the longest pause between two tries.
	maxRetryPause = 10 * time.Millisecond
)

// correct returns once the kernel has a size and access that are at least as new as those in a, which it has learnt.
func (k *kernel) correct(ctx context.Context, a *inode.Attr) error {
	var locked time.Duration
	for next, waited := wait.PollInterval, time.Duration(0); ; {
		raised := k.raise(ctx, a.Ino)
		outcome := k.restat(ctx, a)
		if err := ctx.Err(); err != nil {
			return context.Cause(ctx)
		}
		if outcome == pathLocked {
			locked += restat.AliasTimeout
		}
		switch {
		case outcome == notNeeded && (raised || !k.needsRaise(a.Ino)):
			k.settle(a.Ino) // What has made a restat needless may be a reply that is still on its way.
			return nil
		case outcome == notNeeded || outcome == applied:
			// The size may have changed again between the two steps.
		case outcome == unreachable || waited > correctPatience || locked > lockedPatience:
			k.abandon(a)
			return nil
		default:
			time.Sleep(next)
			waited, next = waited+next, min(2*next, maxRetryPause)
		}
	}
}

// fitSize comes before the answer to a read of pages up to an offset, of a file that had the attributes in a.
func (k *kernel) fitSize(ctx context.Context, a *inode.Attr, end uint64) {
	if end > a.Size && k.mayExceed(a.Ino, a.Size) {
		// The kernel would take the rest of these pages for zeros in the file.
		k.lower(ctx, a)
	}
	k.raiseForFill(a.Ino)
	k.mu.Lock()
	defer k.mu.Unlock()
	if c := k.inodes[a.Ino].correction; c != nil {
		// The file has grown again since that size was chosen. The kernel would zero bytes that a reader is taking.
		_ = k.await(ctx, c, func() bool { return c.restating == nil || c.restating.Size >= min(end, a.Size) }) // The reader is dying.
	}
}

// lower is correct for a read that has locked pages beyond the end of the
// file. If the read must be answered first, it goes on in the background.
func (k *kernel) lower(ctx context.Context, a *inode.Attr) {
	for next, waited := wait.PollInterval, time.Duration(0); ctx.Err() == nil && waited < fillPatience; {
		switch k.restat(ctx, a) {
		case notNeeded, applied:
			k.settle(a.Ino)
			return
		case unreachable:
			k.abandon(a)
			return
		case discarded:
			time.Sleep(next)
			waited, next = waited+next, min(2*next, maxRetryPause)
		case pathLocked:
			waited += restat.AliasTimeout
		case discardedWhileBlocked:
			waited = fillPatience
		}
	}
	go func(a inode.Attr) { _ = k.correct(k.ctx, &a) }(*a) // fails only as the mount stops
}
