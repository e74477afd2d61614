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
			if !n.invalidate(dir, names) {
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
		// Dropping a name in use breaks getcwd and detaches what is mounted on it.
		inUse := in.access.mode&syscall.S_IFMT == syscall.S_IFDIR || in.file != nil && in.file.handles > 0
		if inUse && !l.Needed.Has(id) {
			l.Names.Remove(id)
			continue
		}
		for _, at := range n.inodes.takeNames(in) {
			byDir[at.Dir] = append(byDir[at.Dir], at.Name)
		}
	}
	return byDir
}

// invalidate drops some names of a directory. It reports false if it had to give up,
// and the caller must then call invalidateAll.
func (n *Names) invalidate(dir format.Ino, names []string) bool {
	var progress atomic.Int64
	var abandoned atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := 0; i < len(names) && !abandoned.Load(); i++ {
			_ = n.kernel.conn.EntryNotify(uint64(dir), names[i])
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
