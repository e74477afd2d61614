package fuse

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// lose returns once the kernel has dropped what it cached under some locks.
func (k *kernel) lose(l *node.Loss) {
	if l.Lapse && l.Epoch != 0 {
		k.outdate(l.Epoch)
	}
	if l.Lapse {
		k.distrust()
		return
	}
	if l.Names != (lock.Set{}) {
		k.loseNames(l)
		return
	}
	k.finishReaderTurns(l)
	stale := k.collect(l)
	k.dropAttrs(stale.attrs)
	for _, ino := range stale.closed {
		k.notifyPages(ino, 0, 0)
	}
	var wg sync.WaitGroup
	for ino, f := range stale.open {
		wg.Go(func() { k.dropPages(ino, f, wholeFile) })
	}
	wg.Wait()
	for _, dropped := range stale.reservations {
		dropped()
	}
	if len(stale.again) > 0 {
		// The reply that made the inode may be a few instructions from being applied.
		time.AfterFunc(20*time.Millisecond, func() {
			for _, ino := range stale.again {
				k.notifyAttrs(ino)
			}
		})
	}
}

// distrust drops all attributes and pages, so that callers come to the node,
// which has no lease. Names may stay: the kernel needs a directory's attributes
// to pass through it. The books are left alone, since they may name too much,
// and a loss that comes meanwhile must still wait for its own notifications.
func (k *kernel) distrust() {
	k.mu.Lock()
	if k.conn == nil {
		k.mu.Unlock()
		return
	}
	known := slices.Collect(maps.Keys(k.inodes))
	files := map[format.Ino]*fileState{}
	for ino, in := range k.inodes {
		// Pages of a closed file are out of reach until it is opened.
		if f := in.file; f != nil && f.pages && f.handles > 0 {
			files[ino] = f
		}
	}
	k.mu.Unlock()
	var wg sync.WaitGroup
	for ino, f := range files {
		wg.Go(func() { k.dropPages(ino, f, wholeFile) })
	}
	for _, ino := range known {
		k.notifyAttrs(ino)
	}
	wg.Wait()
}

// outdate prepares for distrust on a node that still serves, as when a namespace
// has lost a permission. It keeps answers on their way from being cached, and
// drops the targets of symlinks, which no loss of a lock ever does.
func (k *kernel) outdate(at node.Epoch) {
	var links []format.Ino
	k.mu.Lock()
	for i := range k.attrsLost {
		k.attrsLost[i] = max(k.attrsLost[i], at)
	}
	for ino, in := range k.inodes {
		if in.access.mode&syscall.S_IFMT == syscall.S_IFLNK {
			links = append(links, ino)
		}
	}
	k.mu.Unlock()
	for _, ino := range links {
		k.notifyPages(ino, 0, 0)
	}
}

// staleness is what a loss must take from the kernel.
type staleness struct {
	attrs, again []format.Ino
	// Files with pages. No read can come for a closed one, since opening it now waits.
	closed []format.Ino
	open   map[format.Ino]*fileState
	// reservations are to be called once the pages have gone.
	reservations []func()
}

func (k *kernel) collect(l *node.Loss) (s staleness) {
	k.mu.Lock()
	defer k.mu.Unlock()
	s.open = map[format.Ino]*fileState{}
	for id := range l.Contents.IDs(l.Range) {
		ino := format.Ino(id)
		*k.attrsLost.at(ino) = max(*k.attrsLost.at(ino), l.Epoch)
		in := k.inodes[ino]
		if in == nil {
			continue
		}
		if in.attrs {
			s.attrs = append(s.attrs, ino)
		}
		if in.unversioned && in.attrs {
			s.again = append(s.again, ino)
		}
		in.attrs, in.unversioned, in.lost = false, false, true
		if f := in.file; f.lose(l.Epoch, true) {
			if f.handles == 0 {
				s.closed = append(s.closed, ino)
			} else {
				s.open[ino] = f
			}
		}
	}
	for id := range l.Exclusive.IDs(l.Range) {
		in := k.inodes[format.Ino(id)]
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
		if in.file.lose(l.Epoch, false) {
			s.open[format.Ino(id)] = in.file
		}
		s.reservations = append(s.reservations, in.file.renewReservation())
	}
	return s
}

// isChanging reports whether this node may have changed a file's size, in a call whose reply the kernel has yet to apply.
func (in *inodeState) isChanging() bool {
	return in.unsettled || in.correction != nil && in.correction.resizes > 0 || in.file != nil && len(in.file.changes) > 0
}

// lose notes a loss, of all rights or only of the exclusive one, and reports
// whether the file's pages must go.
func (f *fileState) lose(at node.Epoch, all bool) bool {
	if f == nil {
		return false
	}
	f.lost = max(f.lost, at)
	drop := f.exclusive || f.pages && all
	if drop {
		f.pages, f.exclusive = false, false
	}
	return drop
}

// notifyAttrs has the kernel drop an inode's attributes.
func (k *kernel) notifyAttrs(ino format.Ino) { _ = k.conn.InodeNotify(uint64(ino), -1, 0) }

// notifyPages is notifyAttrs, and drops a range of pages too. A length of 0 reaches to the end.
func (k *kernel) notifyPages(ino format.Ino, offset, length int64) {
	_ = k.conn.InodeNotify(uint64(ino), offset, length)
}

// attrPatience bounds a loss's wait for the kernel to know the inodes on the books.
const attrPatience = time.Second

// dropAttrs never blocks in the kernel. ENOENT for an inode that is on the books
// means that the reply which brings it, or the FORGET, is still on its way.
//
// The kernel can be held up in applying a listing by a lookup that waits for the
// very lock that is being lost. So the wait has an end, after which the tries go on alone.
func (k *kernel) dropAttrs(inos []format.Ino) {
	if inos = k.tryDropAttrs(inos); len(inos) == 0 {
		return
	}
	wait.AtMost(attrPatience, func() {
		for pause := 20 * time.Microsecond; len(inos) > 0 && pause < time.Minute; pause += pause / 2 {
			time.Sleep(pause)
			inos = k.tryDropAttrs(inos)
		}
	})
}

// tryDropAttrs returns the inodes that are on the books, but that the kernel does not have.
func (k *kernel) tryDropAttrs(inos []format.Ino) []format.Ino {
	inos = slices.DeleteFunc(inos, func(ino format.Ino) bool {
		return !errors.Is(k.conn.InodeNotify(uint64(ino), -1, 0), syscall.ENOENT)
	})
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.DeleteFunc(inos, func(ino format.Ino) bool { return k.inodes[ino] == nil })
}
