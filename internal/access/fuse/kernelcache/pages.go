package kernelcache

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Pages follows the reads that fill the kernel's page cache, and drops pages from it.
//
// The kernel locks a page before it asks for its data, and a notification waits for that lock. The
// read may in turn be waiting for the cluster lock whose revocation sent the notification. So
// notifications leave out the pages of reads that have not been answered. In return, each such
// read checks before it answers that nothing has made its data old.
type Pages struct {
	mu     *spinlock.Mutex
	kernel *Notifier
	inodes *Inodes

	// storableFiles counts the files that have storable set. It is read without the mutex.
	storableFiles atomic.Int32
}

// beginFill notes a request to fill pages, and reports whether they might be dirtied.
// It wakes any Drop of the file, whose notification this read's pages may be blocking.
func (p *Pages) beginFill(f *File, r *pageRead, reader proc.Thread) (exclusive bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if f.reads == nil {
		f.reads = map[*pageRead]struct{}{}
	}
	f.reads[r] = struct{}{}
	f.readers.add(reader)
	if f.arrived != nil {
		close(f.arrived)
		f.arrived = nil
	}
	p.setStorable(f, f.readWrite > 0)
	return f.storable
}

// setStorable is called with the mutex held.
func (p *Pages) setStorable(f *File, storable bool) {
	switch {
	case storable && !f.storable:
		p.storableFiles.Add(1)
	case !storable && f.storable:
		p.storableFiles.Add(-1)
	}
	f.storable = storable
}

// awaitChanges comes before each try at reading for a fill. It returns once no direct change to those pages is under way.
func (p *Pages) awaitChanges(ctx context.Context, f *File, r *pageRead) error {
	for {
		p.mu.Lock()
		r.outdated, r.hasData = false, false
		c := f.changeWithin(r.Span)
		if c != nil && c.done == nil {
			c.done = make(chan struct{})
		}
		p.mu.Unlock()
		if c == nil {
			return nil
		}
		select {
		case <-c.done:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// hasData is called under the file's lock, with its attributes.
func (p *Pages) hasData(r *pageRead, a *inode.Attr) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r.hasData = true
	p.inodes.known[a.Ino].observe(a, p.inodes.isCurrent(a))
}

// endFill reports whether data read with some attributes may go into the pages. If not, a revocation
// or a direct change has left them out of its notification, and they must be read again.
func (p *Pages) endFill(f *File, r *pageRead, a *inode.Attr, exclusive, failed bool) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !failed && (f.revokedAt > a.Epoch || r.outdated || f.changeWithin(r.Span) != nil) {
		return false
	}
	delete(f.reads, r)
	f.filled = time.Now()
	if last := PagesOf(a.Size, 0); !failed && last.overlaps(r.Span) {
		f.readers.lastPage = last
	}
	f.pages, f.exclusive = true, f.exclusive || exclusive
	return true
}

// isFilling reports whether a read has some of a file's pages locked.
func (p *Pages) isFilling(f *File) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return f != nil && len(f.reads) > 0
}

// Bypass runs a change to some of a file's pages while the kernel has none of them.
//
// The kernel drops them before it sends the request, but a fault can bring one back at
// once. If a store dirtied that, its write-back would put the old bytes over the change.
// So they are dropped again here, and reads of them wait until the change has ended.
func (p *Pages) Bypass(ino format.Ino, f *File, pages Span, run func()) {
	c := &directChange{Span: pages}
	p.mu.Lock()
	f.changes = append(f.changes, c)
	cached := f.pages
	p.mu.Unlock()
	if cached {
		p.Drop(ino, f, pages)
	}

	run()

	p.mu.Lock()
	defer p.mu.Unlock()
	f.changes = slices.DeleteFunc(f.changes, func(other *directChange) bool { return other == c })
	f.outdateReads(pages)
	if c.done != nil {
		close(c.done)
	}
}

// Drop writes back and drops some of a file's pages, but for those that waiting
// reads have locked, which hold nothing yet.
//
// A read that comes meanwhile may block the notification. So each one starts a new pass that leaves
// its pages out too, and the earlier pass is left to finish in the background.
func (p *Pages) Drop(ino format.Ino, f *File, pages Span) {
	p.mu.Lock()
	dropsLast := f.readers.lastPage.overlaps(pages)
	if dropsLast {
		f.readers.lastPage = Span{}
	}
	p.mu.Unlock()
	for dropped := false; !dropped; {
		waiting, arrived := p.waitingReads(f)
		done := make(chan struct{})
		go func() {
			defer close(done)
			p.dropAround(ino, pages, waiting)
		}()
		select {
		case <-done:
			dropped = true
		case <-arrived:
		}
	}
	if dropsLast {
		p.mu.Lock()
		defer p.mu.Unlock()
		f.readers.drops++
	}
}

// waitingReads returns a file's reads in order of offset, and a channel that is closed when another comes.
func (p *Pages) waitingReads(f *File) ([]*pageRead, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if f.arrived == nil {
		f.arrived = make(chan struct{})
	}
	return slices.SortedFunc(maps.Keys(f.reads), func(a, b *pageRead) int { return cmp.Compare(a.From, b.From) }), f.arrived
}

// dropAround sends one notification for each gap between the waiting reads.
func (p *Pages) dropAround(ino format.Ino, pages Span, waiting []*pageRead) {
	at := pages.From
	for _, r := range waiting {
		if !r.overlaps(pages) {
			continue
		}
		if r.From > at {
			p.kernel.invalidatePages(ino, at, r.From-at)
		}
		at = max(at, r.To)
	}
	if at < pages.To {
		p.kernel.invalidatePages(ino, at, pages.To-at)
	}
}
