package mount

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/core"
	"github.com/scout-archive/scout/internal/lock"
)

// lose returns once the kernel has dropped what it cached under some locks.
func (k *kernel) lose(l *core.Loss) {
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
	stale := k.collect(l)
	for _, ino := range stale.attrs {
		k.dropAttrs(ino)
	}
	for _, ino := range stale.closed {
		k.notifyPages(ino, 0, 0)
	}
	var wg sync.WaitGroup
	for ino, f := range stale.open {
		wg.Go(func() { k.dropPages(ino, f) })
	}
	wg.Wait()
	if len(stale.again) > 0 {
		// The reply that made the inode may be a few instructions from being applied.
		time.AfterFunc(20*time.Millisecond, func() {
			for _, ino := range stale.again {
				if k.settle(ino) {
					k.notifyAttrs(ino)
				}
			}
		})
	}
}

// settle notes that the reply which made an inode has been applied, as any request
// about the inode shows, and reports whether that was in doubt. The second
// notification is then left out: it would make the kernel ignore the answer to a
// GETATTR under way, and read with the old size.
func (k *kernel) settle(ino core.Ino) (doubted bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if in := k.inodes[ino]; in != nil {
		doubted, in.unversioned = in.unversioned, false
	}
	return doubted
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
	files := map[core.Ino]*fileState{}
	for ino, in := range k.inodes {
		// Pages of a closed file are out of reach until it is opened.
		if f := in.file; f != nil && f.pages && f.handles > 0 {
			files[ino] = f
		}
	}
	k.mu.Unlock()
	var wg sync.WaitGroup
	for ino, f := range files {
		wg.Go(func() { k.dropPages(ino, f) })
	}
	for _, ino := range known {
		k.notifyAttrs(ino)
	}
	wg.Wait()
}

// outdate prepares for distrust on a node that still serves, as when a namespace
// has lost a permission. It keeps answers on their way from being cached, and
// drops the targets of symlinks, which no loss of a lock ever does.
func (k *kernel) outdate(at core.Epoch) {
	var links []core.Ino
	k.mu.Lock()
	for i := range k.attrsLost {
		k.attrsLost[i] = max(k.attrsLost[i], at)
	}
	for ino, in := range k.inodes {
		if in.mode&syscall.S_IFMT == syscall.S_IFLNK {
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
	attrs, again []core.Ino
	// Files with pages. No read can come for a closed one, since opening it now waits.
	closed []core.Ino
	open   map[core.Ino]*fileState
}

func (k *kernel) collect(l *core.Loss) (s staleness) {
	k.mu.Lock()
	defer k.mu.Unlock()
	s.open = map[core.Ino]*fileState{}
	for id := range l.Contents.IDs(l.Range) {
		ino := core.Ino(id)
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
		in.attrs = false
		if f := in.file; f.lose(l.Epoch, true) {
			if f.handles == 0 {
				s.closed = append(s.closed, ino)
			} else {
				s.open[ino] = f
			}
		}
	}
	for id := range l.Exclusive.IDs(l.Range) {
		if in := k.inodes[core.Ino(id)]; in != nil && in.file.lose(l.Epoch, false) {
			s.open[core.Ino(id)] = in.file
		}
	}
	return s
}

// lose notes a loss, of all rights or only of the exclusive one, and reports
// whether the file's pages must go.
func (f *fileState) lose(at core.Epoch, all bool) bool {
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
func (k *kernel) notifyAttrs(ino core.Ino) { _ = k.conn.InodeNotify(uint64(ino), -1, 0) }

// notifyPages is notifyAttrs, and drops a range of pages too. A length of 0 reaches to the end.
func (k *kernel) notifyPages(ino core.Ino, offset, length int64) {
	_ = k.conn.InodeNotify(uint64(ino), offset, length)
}

// dropAttrs never blocks in the kernel. ENOENT for an inode that is on the books
// means that the reply which brings it, or the FORGET, is still on its way.
func (k *kernel) dropAttrs(ino core.Ino) {
	for pause := 20 * time.Microsecond; errors.Is(k.conn.InodeNotify(uint64(ino), -1, 0), syscall.ENOENT); pause *= 2 {
		k.mu.Lock()
		known := k.inodes[ino] != nil
		k.mu.Unlock()
		if !known || pause > time.Second {
			return
		}
		time.Sleep(pause)
	}
}

// dropPages writes back and drops a file's pages, but for those that waiting
// reads have locked, which hold nothing yet. A read that comes meanwhile may
// block the notification, so each one starts a new pass that goes round it.
func (k *kernel) dropPages(ino core.Ino, f *fileState) {
	for {
		k.mu.Lock()
		waiting := slices.SortedFunc(maps.Keys(f.reads), func(a, b *pageRead) int { return cmp.Compare(a.from, b.from) })
		if f.arrived == nil {
			f.arrived = make(chan struct{})
		}
		arrived := f.arrived
		k.mu.Unlock()

		done := make(chan struct{})
		go func() {
			defer close(done)
			k.dropAround(ino, waiting)
		}()
		select {
		case <-done:
			return
		case <-arrived:
		}
	}
}

func (k *kernel) dropAround(ino core.Ino, waiting []*pageRead) {
	var at int64
	for _, r := range waiting {
		if r.from > at {
			k.notifyPages(ino, at, r.from-at)
		}
		at = max(at, r.to)
	}
	k.notifyPages(ino, at, 0)
}

// wrote drops the pages that a direct write has outdated. The kernel drops them
// before the write, but a read can fill them again before it is done.
func (k *kernel) wrote(ino core.Ino, f *fileState, w core.Written) {
	k.mu.Lock()
	pages := f.pages || len(f.reads) > 0
	k.mu.Unlock()
	if pages {
		k.notifyPages(ino, int64(w.Offset), int64(w.N))
	} else if w.ModeChanged {
		k.notifyAttrs(ino)
	}
}

// writeBack saves what programs have written through shared mappings of a file.
func (k *kernel) writeBack(ino core.Ino, f *fileState) {
	k.mu.Lock()
	dirty := f.exclusive
	k.mu.Unlock()
	if dirty {
		k.dropPages(ino, f)
	}
}

// writeBackAll is writeBack for all files.
func (k *kernel) writeBackAll(patience time.Duration) {
	var wg sync.WaitGroup
	k.mu.Lock()
	for ino, in := range k.inodes {
		if f := in.file; f != nil && f.exclusive {
			wg.Go(func() { k.dropPages(ino, f) })
		}
	}
	k.mu.Unlock()
	waitAtMost(patience, wg.Wait)
}

func waitAtMost(patience time.Duration, work func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-time.After(patience):
	}
}
