package kernelcache

import (
	"maps"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// blockedAfter is how long a notification may make no progress in a directory
	// where a request is waiting for a name lock, and stuckAfter anywhere.
	blockedAfter = 2 * time.Millisecond
	stuckAfter   = 500 * time.Millisecond
	// contendedFor is how long such a directory's names then go uncached.
	contendedFor = 30 * time.Second
)

// revoke returns once the kernel no longer uses the names that a revocation covers.
// Directories are handled side by side, so that the waits for their locks do not add up.
func (n *Names) revoke(l *node.Revocation) {
	var wg sync.WaitGroup
	var gaveUp atomic.Bool
	for dir, names := range n.takeRevoked(l) {
		wg.Go(func() {
			if !n.invalidate(dir, names, n.kernel.conn.EntryNotify) {
				gaveUp.Store(true)
			}
		})
	}
	wg.Wait()
	if gaveUp.Load() {
		n.invalidateAll()
	}
}

// invalidateAll makes every cached name stale. Where the kernel cannot be told, it waits for them to time out.
func (n *Names) invalidateAll() {
	if n.kernel.conn.IncEpoch() != nil && n.timeout != forever {
		time.Sleep(n.timeout * 11 / 10)
	}
}

// takeRevoked takes the names that a revocation covers out of the table, and returns them by directory.
// It removes from the revocation those that are in use and that no other node needs, so the node keeps their locks.
func (n *Names) takeRevoked(l *node.Revocation) map[format.Ino][]string {
	n.mu.Lock()
	defer n.mu.Unlock()
	last := n.revoked.at(format.Ino(l.Range.First))
	*last = max(*last, l.Epoch)
	byDir := map[format.Ino][]string{}
	for id := range l.Names.IDs(l.Range) {
		in := n.inodes.known[format.Ino(id)]
		if in == nil || in.names.isEmpty() {
			continue
		}
		if in.isNameInUse() && !l.Needed.Has(id) {
			l.Names.Remove(id)
			continue
		}
		for _, at := range n.inodes.takeNames(in) {
			byDir[at.Dir] = append(byDir[at.Dir], at.Name)
		}
	}
	return byDir
}

// isNameInUse reports whether to drop the inode's name could break getcwd, or detach what is mounted on it.
func (in *inodeState) isNameInUse() bool {
	return in.access.mode&syscall.S_IFMT == syscall.S_IFDIR || in.file != nil && in.file.handles > 0
}

// expireUnused has the kernel ask again for every name that is not in use, since a namespace may no
// longer allow it to be seen. It also keeps the names in replies that are on their way from being cached.
//
// The names stay in the table. A revocation that comes meanwhile must still find them, and wait for its own notifications.
func (n *Names) expireUnused(at node.Epoch) {
	byDir := map[format.Ino][]string{}
	n.mu.Lock()
	for i := range n.revoked {
		n.revoked[i] = max(n.revoked[i], at)
	}
	for place, ino := range n.inodes.byName {
		if in := n.inodes.known[ino]; in != nil && !in.isNameInUse() {
			byDir[place.Dir] = append(byDir[place.Dir], place.Name)
		}
	}
	n.mu.Unlock()
	for dir, names := range byDir {
		if !n.invalidate(dir, names, n.kernel.conn.ExpireEntry) {
			n.invalidateAll()
			return
		}
	}
}

// invalidate sends a notification for some names of a directory. It reports false if it had to give up,
// and the caller must then call invalidateAll.
func (n *Names) invalidate(dir format.Ino, names []string, notify func(dir uint64, name string) error) bool {
	var progress atomic.Int64
	var abandoned atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := 0; i < len(names) && !abandoned.Load(); i++ {
			_ = notify(uint64(dir), names[i])
			progress.Add(1)
		}
	}()
	ticker := time.NewTicker(blockedAfter)
	defer ticker.Stop()
	for seen, still := int64(0), time.Duration(0); ; {
		select {
		case <-done:
			return true
		case <-ticker.C:
		}
		if now := progress.Load(); now != seen {
			seen, still = now, 0
		} else {
			still += blockedAfter
			if n.shouldGiveUp(dir, still) {
				abandoned.Store(true)
				return false
			}
		}
	}
}

// shouldGiveUp decides that for a notification that has stood still for some time.
// If so, it marks the directory as contended.
func (n *Names) shouldGiveUp(dir format.Ino, still time.Duration) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.removing[dir] == 0 && still < stuckAfter {
		return false
	}
	now := time.Now()
	maps.DeleteFunc(n.contended, func(_ format.Ino, until time.Time) bool { return now.After(until) })
	n.contended[dir] = now.Add(contendedFor)
	return true
}
