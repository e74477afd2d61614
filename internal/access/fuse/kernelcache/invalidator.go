package kernelcache

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An Invalidator takes out of the kernel's caches what the node is about to lose the right to cache.
type Invalidator struct {
	mu     *spinlock.Mutex
	kernel *Notifier
	inodes *Inodes
	names  *Names
	pages  *Pages
}

// Revoke returns once the kernel has dropped what it cached under some locks, and has written
// back the pages that were dirty. The node must call it before it gives any lock up.
//
// The epochs are raised first, in collect, so that no reply that is still being prepared can cache
// anything after the notifications have gone. Reserved space is freed last, because write-back needs it.
func (v *Invalidator) Revoke(l *node.Revocation) {
	if l.All && l.Epoch != 0 {
		v.outdateReplies(l.Epoch)
		v.names.expireUnused(l.Epoch)
	}
	if l.All {
		v.InvalidateAll()
		return
	}
	if l.Names != (lock.KeySet{}) {
		v.names.revoke(l)
		return
	}
	v.letReadsFinish(l)
	stale := v.collect(l)
	v.dropAttrs(stale.attrs)
	for _, ino := range stale.closed {
		v.kernel.invalidatePages(ino, 0, 0)
	}
	var wg sync.WaitGroup
	for ino, f := range stale.open {
		wg.Go(func() { v.pages.Drop(ino, f, WholeFile) })
	}
	wg.Wait()
	for _, dropped := range stale.reservations {
		dropped()
	}
	if len(stale.again) > 0 {
		// The reply that made the inode may be a few instructions from being applied, and would
		// then cache its attributes in spite of the notification above.
		time.AfterFunc(20*time.Millisecond, func() {
			for _, ino := range stale.again {
				v.kernel.InvalidateAttrs(ino)
			}
		})
	}
}

const (
	// readerGrace is how long pages stay after they are filled, so that their reader can take them.
	readerGrace = 300 * time.Microsecond
	// maxReaderGrace bounds the wait for reads that have their data.
	maxReaderGrace = 50 * time.Millisecond
)

// letReadsFinish comes before a revocation takes anything. Against a node that never stops writing,
// every read would otherwise be outdated before it was answered, and be made again without end.
// No new read can get the lock meanwhile.
func (v *Invalidator) letReadsFinish(l *node.Revocation) {
	for began := time.Now(); v.hasFinishingRead(l) && time.Since(began) < maxReaderGrace; {
		wait.Pause(wait.PollInterval)
	}
}

func (v *Invalidator) hasFinishingRead(l *node.Revocation) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	isFinishing := func(id uint64) bool {
		in := v.inodes.known[format.Ino(id)]
		if in == nil || in.file == nil || in.file.handles == 0 {
			return false
		}
		for r := range in.file.reads {
			if r.hasData {
				return true
			}
		}
		return time.Since(in.file.filled) < readerGrace
	}
	// Only the inodes that another node is waiting for can be revoked again and again.
	for id := range l.Needed.IDs(l.Range) {
		if isFinishing(id) {
			return true
		}
	}
	return false
}

// An invalidation is what one revocation must take from the kernel.
type invalidation struct {
	// Of the inodes with attributes, those in again need a second notification.
	attrs, again []format.Ino
	// Files with pages. No read can come for a closed one, since opening it now waits.
	closed []format.Ino
	open   map[format.Ino]*File
	// reservations are to be called once the pages have gone.
	reservations []func()
}

// collect records a revocation, and returns what the kernel must now be told.
func (v *Invalidator) collect(l *node.Revocation) (s invalidation) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s.open = map[format.Ino]*File{}
	for id := range l.Contents.IDs(l.Range) {
		ino := format.Ino(id)
		*v.inodes.attrsRevoked.at(ino) = max(*v.inodes.attrsRevoked.at(ino), l.Epoch)
		in := v.inodes.known[ino]
		if in == nil {
			continue
		}
		if in.attrs {
			s.attrs = append(s.attrs, ino)
		}
		if in.unversioned && in.attrs {
			s.again = append(s.again, ino)
		}
		in.attrs, in.unversioned, in.revoked = false, false, true
		f := in.file
		if f.revoke(l.Epoch, true) {
			if f.handles == 0 {
				s.closed = append(s.closed, ino)
			} else {
				s.open[ino] = f
			}
		}
	}
	for id := range l.Exclusive.IDs(l.Range) {
		in := v.inodes.known[format.Ino(id)]
		if in == nil {
			continue
		}
		// Other nodes are about to see the change, so the kernel must not go on showing the old size.
		if in.attrs && in.isChanging() {
			s.attrs = append(s.attrs, format.Ino(id))
		}
		if in.file == nil {
			continue
		}
		if in.file.revoke(l.Epoch, false) {
			s.open[format.Ino(id)] = in.file
		}
		s.reservations = append(s.reservations, in.file.renewReservation())
	}
	return s
}

// isChanging reports whether this node may have changed a file's size, in a call whose reply the kernel has yet to apply.
func (in *inodeState) isChanging() bool {
	return in.boundsPending || in.correction != nil && in.correction.resizes > 0 || in.file != nil && len(in.file.changes) > 0
}

// dropAttrsTimeout bounds a revocation's wait for the kernel to know the inodes in the table.
const dropAttrsTimeout = time.Second

// dropAttrs invalidates attributes, which never blocks in the kernel.
//
// ENOENT for an inode that is in the table means that the reply which brings it, or the FORGET, is
// still on its way. That reply would cache the old attributes for good, so the notification is repeated.
//
// The kernel can be held up in applying a listing by a lookup that waits for the very lock that
// is being revoked. So the wait has an end, after which the tries go on in the background.
func (v *Invalidator) dropAttrs(inos []format.Ino) {
	inos = v.tryDropAttrs(inos)
	if len(inos) == 0 {
		return
	}
	wait.AtMost(dropAttrsTimeout, func() {
		for pause := 20 * time.Microsecond; len(inos) > 0 && pause < time.Minute; pause += pause / 2 {
			time.Sleep(pause)
			inos = v.tryDropAttrs(inos)
		}
	})
}

// tryDropAttrs returns the inodes that are in the table, but that the kernel does not have.
func (v *Invalidator) tryDropAttrs(inos []format.Ino) []format.Ino {
	inos = slices.DeleteFunc(inos, func(ino format.Ino) bool {
		return !errors.Is(v.kernel.conn.InodeNotify(uint64(ino), -1, 0), syscall.ENOENT)
	})
	v.mu.Lock()
	defer v.mu.Unlock()
	return slices.DeleteFunc(inos, func(ino format.Ino) bool { return v.inodes.known[ino] == nil })
}

// InvalidateAll drops all attributes and pages, so that callers come to the node, as they must once
// it has no lease. Names may stay: the kernel needs a directory's attributes to pass through it.
//
// The records are left as they are. It does no harm that they name too much, and a revocation that
// comes meanwhile must still send its own notifications, and wait for them.
func (v *Invalidator) InvalidateAll() {
	v.mu.Lock()
	if v.kernel.conn == nil {
		v.mu.Unlock()
		return
	}
	known := slices.Collect(maps.Keys(v.inodes.known))
	files := map[format.Ino]*File{}
	for ino, in := range v.inodes.known {
		// Pages of a closed file are out of reach until it is opened.
		if f := in.file; f != nil && f.pages && f.handles > 0 {
			files[ino] = f
		}
	}
	v.mu.Unlock()
	var wg sync.WaitGroup
	for ino, f := range files {
		wg.Go(func() { v.pages.Drop(ino, f, WholeFile) })
	}
	for _, ino := range known {
		v.kernel.InvalidateAttrs(ino)
	}
	wg.Wait()
}

// outdateReplies prepares for InvalidateAll on a node that still serves, as when a namespace
// has lost a permission. It keeps replies on their way from being cached, and
// drops the targets of symlinks, which no revocation of a lock ever does.
func (v *Invalidator) outdateReplies(at node.Epoch) {
	var links []format.Ino
	v.mu.Lock()
	for i := range v.inodes.attrsRevoked {
		v.inodes.attrsRevoked[i] = max(v.inodes.attrsRevoked[i], at)
	}
	for ino, in := range v.inodes.known {
		if in.access.mode&syscall.S_IFMT == syscall.S_IFLNK {
			links = append(links, ino)
		}
	}
	v.mu.Unlock()
	for _, ino := range links {
		v.kernel.invalidatePages(ino, 0, 0)
	}
}
