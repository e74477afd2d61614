package kernelcache

import (
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The kernel keeps an inode for as long as it has memory to spare, and each is in
// the table. So past a limit, the kernel is asked to forget some that are not in
// use. It answers with FORGET, as ever, and only that takes one out of the table.

const (
	// InodeBytes is about what one inode in the table takes of the heap.
	InodeBytes = 340
	// DefaultMaxInodes keeps the table to about 170 MiB.
	DefaultMaxInodes = 1 << 19
)

const (
	// pruneBatch is how many inodes are picked under the mutex at once.
	pruneBatch = 1024
	// prunePause lets the FORGETs of one round arrive before the next is sized.
	prunePause = 10 * time.Millisecond
)

// pruneIfFull is called with the mutex held, when the table has grown.
func (t *Inodes) pruneIfFull() {
	if len(t.known) > t.maxInodes && !t.pruning {
		t.pruning = true
		go t.pruneUntilStable()
	}
}

// pruneUntilStable stops below the limit, or once nothing has changed for a
// second, as when all is in use. The pauses double while nothing does.
func (t *Inodes) pruneUntilStable() {
	for last, pause := 0, prunePause; ; time.Sleep(pause) {
		t.mu.Lock()
		count := len(t.known)
		pause *= 2
		if count != last {
			pause = prunePause
		}
		t.pruning = count > t.maxInodes && pause < time.Second
		more := t.pruning
		t.mu.Unlock()
		last = count
		if !more {
			return
		}
		t.prune(count - t.maxInodes + t.maxInodes/32)
	}
}

func (t *Inodes) prune(count int) {
	for ; count > 0; count -= pruneBatch {
		inos, names := t.pickIdle(min(count, pruneBatch))
		if t.canPrune {
			_ = t.kernel.conn.PruneNotify(inos)
			continue
		}
		// A kernel before 6.18 forgets a file when its name is dropped. That may
		// wait for a directory's lock, but nothing waits for this goroutine.
		for _, at := range names {
			_ = t.kernel.conn.EntryNotify(uint64(at.Dir), at.Name)
		}
	}
}

// pickIdle picks at random, as a map is read, so a scan costs a working set only
// its share. It leaves out the names of directories, which break getcwd if dropped.
func (t *Inodes) pickIdle(count int) (inos []uint64, names []inode.Place) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for ino, in := range t.known {
		count--
		if count < 0 {
			break
		}
		if ino == format.RootIno || in.file != nil && in.file.handles > 0 {
			continue
		}
		inos = append(inos, uint64(ino))
		if in.access.mode&syscall.S_IFMT == syscall.S_IFDIR {
			continue
		}
		names = in.names.appendTo(names)
		if in.uncachedName != nil {
			names = append(names, *in.uncachedName)
		}
	}
	return inos, names
}
