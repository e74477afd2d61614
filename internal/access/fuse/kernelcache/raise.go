package kernelcache

import (
	"context"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// truncateTimeout bounds how long a change, on any node, waits for a raise. A truncate holds back
// its kernel's dirty pages, and so a lock, for which a read may be waiting that holds up the raise.
const truncateTimeout = 2 * time.Second

// Grew gives the kernel a size that did not come through one of its own requests, and reports
// whether the file is open for reading.
//
// Splice and page faults go by the kernel's size, and send no request when they reach it. So the
// call that made the file longer waits for this, or a later call here could miss what it wrote.
func (cr *Corrector) Grew(g inode.Growth) (watching bool) {
	cr.mu.Lock()
	in := cr.inodes.known[g.Ino]
	watching = in != nil && in.file != nil && in.file.readable > 0
	uncertain := watching && in.observeGrowth(g, *cr.inodes.attrsRevoked.at(g.Ino))
	cr.mu.Unlock()
	if watching {
		wait.AtMost(truncateTimeout, func() {
			if uncertain {
				cr.Refresh(cr.ctx, g.Ino)
			}
			cr.Raise(cr.ctx, g.Ino)
			// A truncate here may be waiting for a read, whose page then stays, with the old size, until it has ended.
			cr.awaitSetters(g.Ino, in.file)
		})
	}
	return watching
}

func (cr *Corrector) needsRaise(ino format.Ino) bool {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	return cr.inodes.known[ino].needsRaise()
}

// needsRaise reports whether the kernel's size may be too low, now or once a restat has ended.
func (in *inodeState) needsRaise() bool {
	if in == nil || in.isUnset() {
		return false
	}
	c := in.correction
	// The helper may be about to lower the size to one from before the growth.
	return in.low < in.size || c != nil && c.restating != nil && c.restating.Size < in.size
}

// RaiseAhead comes before the reply to a change of the bytes from start to end, after which the kernel
// raises its size to end. It raises the size first where that reply alone would be too little or too late.
func (cr *Corrector) RaiseAhead(ctx context.Context, ino format.Ino, start, end uint64) {
	cr.mu.Lock()
	in := cr.inodes.known[ino]
	needed := in.needsRaise() && in.file != nil && in.file.readable > 0
	if needed {
		// Another node has made the file longer, and may yet have to be answered that the kernel knows.
		behind := end < in.size || in.revoked && in.low < start
		// The kernel's own raise would not wait for the readers of the old last page.
		needed = behind || in.file.readers.areActive()
	}
	cr.mu.Unlock()
	if needed {
		cr.Raise(ctx, ino)
	}
}

// RaiseBeforeTruncate comes before the reply to a truncate.
//
// The kernel then zeroes its pages from its own size up to the new one. If its size is too low, that
// wipes what another node has appended, and a read has cached. And while that zeroing waits for a
// read's page, the kernel keeps its old size, which the read would go by.
func (cr *Corrector) RaiseBeforeTruncate(a *inode.Attr) {
	cr.mu.Lock()
	in := cr.inodes.known[a.Ino]
	needed := false
	if in != nil && in.file != nil {
		// A mapping may have stored beyond the end, which only that zeroing takes away.
		f := in.file
		needed = in.needsRaise() && f.pages || f.readable > 0 && !f.storable
	}
	cr.mu.Unlock()
	if needed && !cr.inodes.Observe(a) {
		wait.AtMost(truncateTimeout, func() { cr.Raise(cr.ctx, a.Ino) })
	}
}

// raiseForFill comes before the answer to a read of pages. Other nodes may have seen a growth whose
// announcement has yet to come here, and the reader must not end short of what they have seen.
//
// A raise waits for truncations, and a truncation may be waiting for this read's pages. So the raise
// runs in the background, and the read stops waiting for it as soon as that may be so.
func (cr *Corrector) raiseForFill(ino format.Ino) {
	if !cr.needsRaise(ino) {
		cr.awaitBounds(ino) // What has made a raise needless may be a reply that is still on its way.
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		cr.Raise(cr.ctx, ino)
	}()
	for began := time.Now(); time.Since(began) < fillTimeout; {
		select {
		case <-done:
			return
		case <-time.After(time.Millisecond):
		}
		if cr.isTruncating(ino) {
			return
		}
	}
}

// isTruncating reports whether the kernel may be waiting for a page's lock, to cut a file's pages to a size that it has been given.
func (cr *Corrector) isTruncating(ino format.Ino) bool {
	cr.mu.Lock()
	c := cr.inodes.known[ino].correction
	byHelper := c != nil && c.truncations > 0 && c.restating == nil
	cr.mu.Unlock()
	return byHelper || cr.unapplied.await(ino, SetsSize)
}

// Raise makes the kernel's size at least the newest that was known at the call, or
// a smaller one that has become known since. It reports whether it had to notify.
func (cr *Corrector) Raise(ctx context.Context, ino format.Ino) (raised bool) {
	for {
		cr.awaitBounds(ino)
		if raised, retry := cr.tryRaise(ctx, ino); !retry {
			return raised
		}
	}
}

// tryRaise reports retry if a reply that sets the size has come between.
//
// It first waits for three things. A reader that still holds the old last page would take its zeros
// for data. A reply that sets the size would undo the raise if it were applied later. A restat
// would do the same, and its truncation would zero data above its size.
func (cr *Corrector) tryRaise(ctx context.Context, ino format.Ino) (raised, retry bool) {
	cr.mu.Lock()
	defer cr.mu.Unlock()
	in := cr.inodes.known[ino]
	if !in.needsRaise() {
		return false, false
	}
	c := in.correcting()
	size, sets, f := in.size, c.sets, in.file
	cr.mu.Unlock()
	cr.pages.awaitReaders(f)
	mayBeUndone := cr.awaitSetters(ino, f)
	cr.mu.Lock()

	if cr.await(ctx, c, func() bool { return c.isIdle() && c.truncations == 0 }) != nil {
		return false, false
	}
	size = min(size, in.size)
	if size <= in.low || c.sets != sets {
		return false, c.sets != sets
	}
	c.raising, in.high = true, max(in.high, size)
	noPages := f == nil || !f.pages && len(f.reads) == 0
	cr.mu.Unlock()
	cr.notifySize(ino, size, noPages)
	cr.mu.Lock()

	if c.sets == sets && !mayBeUndone {
		in.low = max(in.low, size)
	}
	c.raising, c.ended = false, time.Now()
	c.wake()
	return true, false
}

// awaitSetters waits for the replies that set a file's size. It reports whether one may not have been applied even so.
func (cr *Corrector) awaitSetters(ino format.Ino, f *File) (isBlocked bool) {
	for began := time.Now(); ; wait.Pause(wait.PollInterval) {
		// A thread that waits for a read's page has yet to zero what lies beyond the size that it set.
		isBlocked = cr.unapplied.await(ino, SetsSize)
		if !isBlocked || !cr.pages.isFilling(f) || time.Since(began) > fillTimeout {
			return isBlocked
		}
	}
}

// notifySize returns once the kernel has raised its size.
//
// The notification raises the size first, and then takes the lock of the last page. A waiting read may
// hold that, and may be waiting for this raise. So the notification gets a thread of its own, and
// counts as done once that thread is seen to wait for a lock.
func (cr *Corrector) notifySize(ino format.Ino, size uint64, noPages bool) {
	// This has the kernel discard any reply on its way with a smaller size.
	cr.kernel.InvalidateAttrs(ino)
	started, done := make(chan proc.Thread, 1), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- proc.Thread(unix.Gettid())
		_ = cr.kernel.conn.RaiseSize(uint64(ino), size)
		close(done)
		if noPages {
			cr.kernel.invalidatePages(ino, int64(size-1), 1) // The notification leaves an empty page behind.
		}
	}()
	notifier := <-started
	for {
		select {
		case <-done:
			return
		case <-time.After(4 * wait.PollInterval):
		}
		if notifier.IsBlocked() {
			return
		}
	}
}
