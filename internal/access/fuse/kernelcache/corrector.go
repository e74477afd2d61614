package kernelcache

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/access/fuse/restat"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Corrector makes the kernel's size, mode and owner for an inode right.
//
// Dropping an inode's attributes does not make the kernel forget them. It asks again, but discards
// the reply if a notification, a write or another reply has come between, and goes on with what it had.
// It also uses its size in many places without asking. Reads would end early or return zeros, and
// faults would raise SIGBUS. So each inode's attrState tracks what the kernel may have, and that
// is corrected before a request is answered. There are three ways in which it changes:
//
//   - A notification raises the size, whatever else is under way. See raise.go.
//   - All else takes a reply that the kernel does not discard. A helper process stats the
//     inode until the kernel shows the answer. See restat.go.
//   - Some replies change the size by themselves, and must not undo a correction. See replies.go.
//
// Giving up a lock never waits for a correction. The kernel is only ever given a size that
// the file has had, so a call that is under way gets a right answer whichever of them it sees.
type Corrector struct {
	// Helper runs the process that makes the stats.
	Helper restat.Client

	mu      *spinlock.Mutex
	kernel  *Notifier
	inodes  *Inodes
	pages   *Pages
	session fs.Session
	// ctx ends when the mount stops.
	ctx      context.Context
	log      *slog.Logger
	warnOnce sync.Once

	unapplied unappliedReplies
}

// A correction is the state of the work on one inode.
//
// A raise and a restat each let go of the mutex while they talk to the kernel. They compare the
// counters before and after, to find out whether a reply has changed the kernel's size meanwhile.
type correction struct {
	// At most one of these is under way. restating is the answer for the helper.
	raising   bool
	restating *inode.Attr
	// sets counts the replies that have set the size, and setsAtRestat those before restating began.
	sets, setsAtRestat int
	// moves counts the calls of markBoundsPending.
	moves int
	// truncations counts the helper's stats whose truncation of pages may not have
	// ended. It would cut into any data above their size.
	truncations int
	// resizes counts the requests to truncate that have not been answered.
	resizes int

	// ended is when the last raise or restat did.
	ended time.Time

	changed chan struct{} // if set, closed at the next change
}

// correcting returns the inode's correction, which it makes if there is none.
func (v *attrState) correcting() *correction {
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

// await waits until ready holds, or ctx ends. It is called with the mutex held,
// lets go of it while it waits, and returns with it held.
func (cr *Corrector) await(ctx context.Context, c *correction, ready func() bool) error {
	for !ready() {
		if c.changed == nil {
			c.changed = make(chan struct{})
		}
		changed := c.changed
		cr.mu.Unlock()
		select {
		case <-changed:
			cr.mu.Lock()
		case <-ctx.Done():
			cr.mu.Lock()
			return context.Cause(ctx)
		}
	}
	return nil
}

// awaitBounds waits for the replies that have moved the bounds of the kernel's size to be applied.
// Until then the bounds say what the kernel is going to have, and a caller could still see the old size.
func (cr *Corrector) awaitBounds(ino format.Ino) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[ino]
	if in == nil || !in.boundsPending {
		return
	}
	c := in.correcting()
	moves := c.moves
	cr.mu.Unlock()
	isBlocked := cr.unapplied.await(ino, RaisesSize)
	cr.mu.Lock()
	in.boundsPending = isBlocked || c.moves != moves
}

const (
	// correctTimeout is how long the kernel may go on discarding the helper's replies before a request is answered anyway.
	correctTimeout = 10 * time.Second
	// fillTimeout is the same for a read, whose locked pages may be what keeps the kernel from taking a size.
	fillTimeout = time.Second
	// lockedTimeout is the same for a locked directory, whose holder may be waiting for the very request.
	lockedTimeout = time.Second
	// maxRetryPause is the longest pause between two tries.
	maxRetryPause = 10 * time.Millisecond
)

// Correct returns once the kernel has a size and access that are at least as new as those in a,
// or once it has given up. Inodes.Observe must have seen a. It fails only if ctx ends.
func (cr *Corrector) Correct(ctx context.Context, a *inode.Attr) error {
	var locked time.Duration
	for next, waited := wait.PollInterval, time.Duration(0); ; {
		raised := cr.Raise(ctx, a.Ino)
		outcome := cr.restat(ctx, a)
		if err := ctx.Err(); err != nil {
			return context.Cause(ctx)
		}
		if outcome == pathLocked {
			locked += restat.AliasTimeout
		}
		switch {
		case outcome == notNeeded && (raised || !cr.needsRaise(a.Ino)):
			cr.awaitBounds(a.Ino) // What has made a restat needless may be a reply that is still on its way.
			return nil
		case outcome == notNeeded || outcome == applied:
			// The size may have changed again between the two steps.
		case outcome == unreachable || waited > correctTimeout || locked > lockedTimeout:
			cr.giveUp(a)
			return nil
		default:
			time.Sleep(next)
			waited, next = waited+next, min(2*next, maxRetryPause)
		}
	}
}

// Refresh reads a file's attributes into the table, and reports whether it could.
func (cr *Corrector) Refresh(ctx context.Context, ino format.Ino) bool {
	a, err := cr.session.Stat(ctx, ino)
	if err == nil {
		cr.inodes.Observe(&a)
	}
	return err == nil
}

// RefreshAndCorrect gives the kernel a file's present size and access, where no request has asked for them.
func (cr *Corrector) RefreshAndCorrect(ino format.Ino) {
	a, err := cr.session.Stat(cr.ctx, ino)
	if err == nil && !cr.inodes.Observe(&a) {
		_ = cr.Correct(cr.ctx, &a) // fails only as the mount stops
	}
}

// MayHaveHadSize reports whether the kernel may have had a size when a call began whose request has
// only now come. After a recent correction it may have had any.
func (cr *Corrector) MayHaveHadSize(ino format.Ino, size uint64) bool {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[ino]
	if in == nil {
		return false
	}
	return in.low <= size && size <= in.high || in.correction != nil && time.Since(in.correction.ended) < proc.RunTimeout
}

// mayExceed reports whether the kernel's size for a file may be above size.
func (cr *Corrector) mayExceed(ino format.Ino, size uint64) bool {
	cr.awaitBounds(ino)
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[ino]
	return in != nil && in.high > size
}

// beforeFillReply comes before the answer to a read of pages up to an offset, of a file that had the attributes in a.
// The reader will go by the kernel's size and ask nothing more, so that must be neither too high nor too low.
func (cr *Corrector) beforeFillReply(ctx context.Context, a *inode.Attr, end uint64) {
	if end > a.Size && cr.mayExceed(a.Ino, a.Size) {
		// The kernel would take the rest of these pages for zeros in the file.
		cr.lower(ctx, a)
	}
	cr.raiseForFill(a.Ino)
	cr.mu.Lock()
	defer cr.mu.Unlock()
	if c := cr.inodes.known[a.Ino].correction; c != nil {
		// A restat may be under way with a size from before the file grew again. Once the kernel
		// applied that, it would zero bytes that this reader is taking.
		_ = cr.await(ctx, c, func() bool { return c.restating == nil || c.restating.Size >= min(end, a.Size) }) // fails only if the reader is dying
	}
}

// lower is Correct for a read that has locked pages beyond the end of the file. A truncate on
// this node may be waiting for those pages, and the kernel takes no size until that has ended.
// The read must then be answered first, and the correction goes on in the background.
func (cr *Corrector) lower(ctx context.Context, a *inode.Attr) {
	for next, waited := wait.PollInterval, time.Duration(0); ctx.Err() == nil && waited < fillTimeout; {
		switch cr.restat(ctx, a) {
		case notNeeded, applied:
			cr.awaitBounds(a.Ino)
			return
		case unreachable:
			cr.giveUp(a)
			return
		case discarded:
			time.Sleep(next)
			waited, next = waited+next, min(2*next, maxRetryPause)
		case pathLocked:
			waited += restat.AliasTimeout
		case discardedWhileBlocked:
			waited = fillTimeout
		}
	}
	go func(a inode.Attr) { _ = cr.Correct(cr.ctx, &a) }(*a) // fails only as the mount stops
}
