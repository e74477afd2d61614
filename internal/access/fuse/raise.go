package fuse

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

// truncatePatience bounds how long a change, on any node, waits for a raise. A truncate holds back
// its kernel's dirty pages, and so a lock, for which a read may be waiting that holds up the raise.
const truncatePatience = 2 * time.Second

// Grew implements core.Kernel.
func (fsys *fileSystem) Grew(ctx context.Context, g inode.Growth) (watching bool) {
	k := fsys.kernel
	if _, own := ctx.(*request); own {
		// The reply brings the size, but only after the other nodes have begun to show it.
		if g.Watched {
			k.notifyAttrs(g.Ino)
		}
		return true
	}
	k.mu.Lock()
	in := k.inodes[g.Ino]
	watching = in != nil && in.file != nil && in.file.readable > 0
	inDoubt := watching && in.hear(g, *k.attrsLost.at(g.Ino))
	k.mu.Unlock()
	if watching {
		wait.AtMost(truncatePatience, func() {
			if inDoubt {
				fsys.refresh(fsys.ctx, g.Ino)
			}
			k.raise(k.ctx, g.Ino)
			// A truncate here may be waiting for a read, whose page then stays, with the old size, until it has ended.
			k.awaitSetters(g.Ino, in.file)
		})
	}
	return watching
}

func (k *kernel) needsRaise(ino format.Ino) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.inodes[ino].needsRaise()
}

func (in *inodeState) needsRaise() bool {
	if in == nil || in.isBlank() {
		return false
	}
	c := in.correction
	// The helper may be about to lower the size to one from before the growth.
	return in.low < in.size || c != nil && c.restating != nil && c.restating.Size < in.size
}

// raiseAhead comes before the reply to a change of the bytes from start to end, after which the kernel raises its size to end.
func (k *kernel) raiseAhead(ctx context.Context, ino format.Ino, start, end uint64) {
	k.mu.Lock()
	in := k.inodes[ino]
	needed := in.needsRaise() && in.file != nil && in.file.readable > 0
	if needed {
		// Another node has made the file longer, and may yet have to be answered that the kernel knows.
		behind := end < in.size || in.lost && in.low < start
		// Only a raise from here waits for the readers of the old last page.
		needed = behind || in.file.readers.areActive()
	}
	k.mu.Unlock()
	if needed {
		k.raise(ctx, ino)
	}
}

// raiseBeforeTruncate comes before the reply to a truncate. The kernel then zeroes its pages from its own size up to
// the new one. A read may have cached what another node has appended there. And while that zeroing waits for a
// read's page, the kernel keeps its old size, which the read would go by.
func (k *kernel) raiseBeforeTruncate(a *inode.Attr) {
	k.mu.Lock()
	in := k.inodes[a.Ino]
	needed := false
	if in != nil && in.file != nil {
		// A mapping may have stored beyond the end, which only that zeroing takes away.
		f := in.file
		needed = in.needsRaise() && f.pages || f.readable > 0 && !f.storable
	}
	k.mu.Unlock()
	if needed && !k.learn(a) {
		wait.AtMost(truncatePatience, func() { k.raise(k.ctx, a.Ino) })
	}
}

// raiseForFill comes before the answer to a read of pages. Other nodes may have seen a growth
// whose announcement has yet to come here. It waits for nothing that is waiting for those pages.
func (k *kernel) raiseForFill(ino format.Ino) {
	if !k.needsRaise(ino) {
		k.settle(ino) // What has made a raise needless may be a reply that is still on its way.
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		k.raise(k.ctx, ino)
	}()
	for began := time.Now(); time.Since(began) < fillPatience; {
		select {
		case <-done:
			return
		case <-time.After(time.Millisecond):
		}
		if k.isTruncating(ino) {
			return
		}
	}
}

// isTruncating reports whether the kernel may be waiting for a page's lock, to cut a file's pages to a size that it has been given.
func (k *kernel) isTruncating(ino format.Ino) bool {
	k.mu.Lock()
	c := k.inodes[ino].correction
	byHelper := c != nil && c.truncations > 0 && c.restating == nil
	k.mu.Unlock()
	return byHelper || k.unapplied.await(ino, setsSize)
}

// raise makes the kernel's size at least the newest that was known at the call, or
// a smaller one that has become known since. It reports whether it had to notify.
func (k *kernel) raise(ctx context.Context, ino format.Ino) (raised bool) {
	for {
		k.settle(ino)
		if raised, overtaken := k.tryRaise(ctx, ino); !overtaken {
			return raised
		}
	}
}

// tryRaise reports overtaken if a reply that sets the size has come between.
func (k *kernel) tryRaise(ctx context.Context, ino format.Ino) (raised, overtaken bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if !in.needsRaise() {
		return false, false
	}
	c := in.correcting()
	size, sets, f := in.size, c.sets, in.file
	k.mu.Unlock()
	k.awaitReaders(f)
	mayBeUndone := k.awaitSetters(ino, f)
	k.mu.Lock()

	if k.await(ctx, c, func() bool { return c.isIdle() && c.truncations == 0 }) != nil {
		return false, false
	}
	size = min(size, in.size)
	if size <= in.low || c.sets != sets {
		return false, c.sets != sets
	}
	c.raising, in.high = true, max(in.high, size)
	noPages := f == nil || !f.pages && len(f.reads) == 0
	k.mu.Unlock()
	k.notifySize(ino, size, noPages)
	k.mu.Lock()

	if c.sets == sets && !mayBeUndone {
		in.low = max(in.low, size)
	}
	c.raising, c.ended = false, time.Now()
	c.wake()
	return true, false
}

// awaitSetters waits for the replies that set a file's size. It reports whether one may not have been applied even so.
func (k *kernel) awaitSetters(ino format.Ino, f *fileState) (isBlocked bool) {
	for began := time.Now(); ; wait.Pause(wait.PollInterval) {
		// A thread that waits for a read's page has yet to zero what lies beyond the size that it set.
		isBlocked = k.unapplied.await(ino, setsSize)
		if !isBlocked || !k.isFilling(f) || time.Since(began) > fillPatience {
			return isBlocked
		}
	}
}

// notifySize returns once the kernel has raised its size. The notification then takes
// the lock of the last page, which a waiting read may hold, and is left to wait for that.
func (k *kernel) notifySize(ino format.Ino, size uint64, noPages bool) {
	// This has the kernel discard any reply on its way with a smaller size.
	k.notifyAttrs(ino)
	started, done := make(chan proc.Thread, 1), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- proc.Thread(unix.Gettid())
		_ = k.conn.RaiseSize(uint64(ino), size)
		close(done)
		if noPages {
			k.notifyPages(ino, int64(size-1), 1) // The notification leaves an empty page behind.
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
