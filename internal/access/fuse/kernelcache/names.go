package kernelcache

import (
	"sync/atomic"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Names decides which names the kernel may cache, follows the requests that remove
// or move them, and invalidates them when another node needs to.
//
// To invalidate a name, the kernel takes its directory's lock. An unlink or rename on this node
// holds that lock while it waits for a cluster lock on names. If two nodes do so in one directory,
// each one's revocation waits for its own request, which waits for the other's revocation. So a
// notification that makes no progress is left behind, and all of the mount's names are
// invalidated at once, which takes no lock. The directory's names then go uncached for a while.
type Names struct {
	mu     *spinlock.Mutex
	kernel *Notifier
	inodes *Inodes

	// timeout is short where the kernel cannot be told to drop all names at once.
	timeout time.Duration
	renames atomic.Uint64 // that have finished

	// revoked is when other nodes last got the right to remove inodes' names.
	revoked epochTable
	// removing counts, by directory, the requests that may wait for a name lock.
	removing map[format.Ino]int
	// contended holds directories whose names are not cached before some time.
	contended map[format.Ino]time.Time
}

// RenameCount returns how many renames have finished.
func (n *Names) RenameCount() uint64 { return n.renames.Load() }

// addEntry records the name in a reply, and gives it a timeout if it may be cached. It may not if a
// revocation has come since it was read, because none would follow. The caller holds the mutex.
func (n *Names) addEntry(in *inodeState, at inode.Place, a *inode.Attr, out *gofuse.EntryOut) {
	n.inodes.dirs.vacate(at)
	if a.Type() == format.Directory {
		n.inodes.dirs.put(a.Ino, at)
	}
	if a.KeepName && *n.revoked.at(a.Ino) <= a.Epoch && !n.isContended(at.Dir) {
		n.inodes.addName(at, a.Ino)
		out.SetEntryTimeout(n.timeout)
	} else if !n.inodes.canPrune {
		in.uncachedName = new(at)
	}
}

func (n *Names) isContended(dir format.Ino) bool {
	until, ok := n.contended[dir]
	return ok && time.Now().Before(until)
}

// Unlink runs a request that removes a name.
func (n *Names) Unlink(at inode.Place, remove func() error) error {
	n.mu.Lock()
	n.removing[at.Dir]++
	n.mu.Unlock()
	err := remove()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.doneRemoving(at.Dir)
	if err == nil {
		n.inodes.removeName(at)
	}
	return err
}

func (n *Names) doneRemoving(dir format.Ino) {
	n.removing[dir]--
	if n.removing[dir] == 0 {
		delete(n.removing, dir)
	}
}

// Rename runs a request that moves a name.
//
// The kernel moves its cached entry, timeout and all, when it gets the reply. A revocation that comes
// meanwhile cannot know which of the two names the kernel has, so the inode is recorded under both.
func (n *Names) Rename(from, to inode.Place, exchange bool, move func() error) error {
	n.mu.Lock()
	n.removing[from.Dir]++
	n.removing[to.Dir]++
	moved, displaced := n.inodes.byName[from], n.inodes.byName[to]
	n.expectAt(moved, to)
	if exchange {
		n.expectAt(displaced, from)
	}
	n.mu.Unlock()

	err := move()

	n.mu.Lock()
	defer n.mu.Unlock()
	n.doneRemoving(from.Dir)
	n.doneRemoving(to.Dir)
	n.renames.Add(1)
	keptMoved, keptDisplaced := n.dropExpected(moved, to), exchange && n.dropExpected(displaced, from)
	if err != nil {
		return err
	}
	n.inodes.dirs.rename(from, to, exchange)
	n.inodes.removeName(from)
	n.inodes.removeName(to)
	if keptMoved {
		n.inodes.addName(to, moved)
	}
	if keptDisplaced {
		n.inodes.addName(from, displaced)
	}
	return nil
}

// expectAt adds a name that an inode is about to get.
func (n *Names) expectAt(ino format.Ino, at inode.Place) {
	if in := n.inodes.known[ino]; in != nil {
		in.names.add(at)
	}
}

// dropExpected undoes expectAt. It reports false if a revocation has taken the name meanwhile.
func (n *Names) dropExpected(ino format.Ino, at inode.Place) bool {
	in := n.inodes.known[ino]
	return in != nil && in.names.remove(at)
}
