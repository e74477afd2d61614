package fuse

import (
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The kernel keeps an inode for as long as it has memory to spare, and each is on
// the books. So past a limit, the kernel is asked to forget some that are not in
// use. It answers with FORGET, as ever, and only that takes one off the books.

const (
	// InodeBytes is about what one inode on the books takes of the heap.
	InodeBytes = 340
	// DefaultMaxInodes keeps the books to about 170 MiB.
	DefaultMaxInodes = 1 << 19
)

const (
	// pruneBatch is how many inodes are picked under the mutex at once.
	pruneBatch = 1024
	// prunePause lets the FORGETs of one round arrive before the next is sized.
	prunePause = 10 * time.Millisecond
)

// pruneIfFull is called with the mutex held, when the books have grown.
func (k *kernel) pruneIfFull() {
	if len(k.inodes) > k.maxInodes && !k.pruning {
		k.pruning = true
		go k.pruneUntilSettled()
	}
}

// pruneUntilSettled stops below the limit, or once nothing has changed for a
// second, as when all is in use. The pauses double while nothing does.
func (k *kernel) pruneUntilSettled() {
	for last, pause := 0, prunePause; ; time.Sleep(pause) {
		k.mu.Lock()
		count := len(k.inodes)
		pause *= 2
		if count != last {
			pause = prunePause
		}
		k.pruning = count > k.maxInodes && pause < time.Second
		more := k.pruning
		k.mu.Unlock()
		last = count
		if !more {
			return
		}
		k.prune(count - k.maxInodes + k.maxInodes/32)
	}
}

func (k *kernel) prune(count int) {
	for ; count > 0; count -= pruneBatch {
		inos, names := k.pickIdle(min(count, pruneBatch))
		if k.canPrune {
			_ = k.conn.PruneNotify(inos)
			continue
		}
		// A kernel before 6.18 forgets a file when its name is dropped. That may
		// wait for a directory's lock, but nothing waits for this goroutine.
		for _, at := range names {
			_ = k.conn.EntryNotify(uint64(at.Dir), at.Name)
		}
	}
}

// pickIdle picks at random, as a map is read, so a scan costs a working set only
// its share. It leaves out the names of directories, which break getcwd if dropped.
func (k *kernel) pickIdle(count int) (inos []uint64, names []inode.Place) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for ino, in := range k.inodes {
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
		if in.stale != nil {
			names = append(names, *in.stale)
		}
	}
	return inos, names
}
