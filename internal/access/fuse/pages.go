package fuse

import (
	"cmp"
	"context"
	"maps"
	"math"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// fileState is the books on a file's handles and pages.
type fileState struct {
	// Of the handles, readable ones can fill pages, and a mapping of a readWrite one can dirty them.
	handles, readable, readWrite int

	pages     bool // may be cached
	exclusive bool // and may be dirty
	lost      node.Epoch
	// storable is set from the first exclusive fill until the last readWrite handle goes.
	storable bool
	// reservation is the room to write them back; nil until it is needed.
	reservation *filedata.Reservation

	// reads are the requests to fill pages that have no data yet. Their pages are locked.
	reads   map[*pageRead]struct{}
	arrived chan struct{} // if set, closed when the next of them comes
	filled  time.Time     // when the last ended
	// changes are under way past the page cache.
	changes []*change

	readers readers
}

// A span is the bytes from one offset up to another.
type span struct{ from, to int64 }

var wholeFile = span{0, math.MaxInt64}

// pagesOf returns the pages that some bytes touch.
func pagesOf(offset, length uint64) span {
	page := uint64(os.Getpagesize())
	offset, length = min(offset, math.MaxInt64), min(length, math.MaxInt64)
	end := min(offset+length, math.MaxInt64)
	return span{int64(offset / page * page), int64(min((end+page-1)/page*page, math.MaxInt64))}
}

func (s span) overlaps(other span) bool { return max(s.from, other.from) < min(s.to, other.to) }

type pageRead struct {
	span
	// outdated is set if what it has read must not go into the pages.
	outdated bool
	// hasData is set from when it has read, under the lock, until it is answered or must read again.
	hasData bool
}

// A change is a write or a hole punch, which the kernel does not make in its pages.
type change struct {
	span
	done chan struct{} // nil until a read waits for it
}

func (f *fileState) changeWithin(s span) *change {
	for _, c := range f.changes {
		if c.overlaps(s) {
			return c
		}
	}
	return nil
}

func (f *fileState) outdateReads(s span) {
	for r := range f.reads {
		r.outdated = r.outdated || r.overlaps(s)
	}
}

// beginFill notes a request to fill pages, and reports whether they might be dirtied.
func (k *kernel) beginFill(f *fileState, r *pageRead, reader proc.Thread) (exclusive bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f.reads == nil {
		f.reads = map[*pageRead]struct{}{}
	}
	f.reads[r] = struct{}{}
	f.readers.add(reader)
	if f.arrived != nil {
		close(f.arrived)
		f.arrived = nil
	}
	k.setStorable(f, f.readWrite > 0)
	return f.storable
}

func (k *kernel) setStorable(f *fileState, storable bool) {
	switch {
	case storable && !f.storable:
		k.storable.Add(1)
	case !storable && f.storable:
		k.storable.Add(-1)
	}
	f.storable = storable
}

// awaitChanges comes before each try at reading for a fill.
func (k *kernel) awaitChanges(ctx context.Context, f *fileState, r *pageRead) error {
	for {
		k.mu.Lock()
		r.outdated, r.hasData = false, false
		c := f.changeWithin(r.span)
		if c != nil && c.done == nil {
			c.done = make(chan struct{})
		}
		k.mu.Unlock()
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
func (k *kernel) hasData(r *pageRead, a *inode.Attr) {
	k.mu.Lock()
	defer k.mu.Unlock()
	r.hasData = true
	k.inodes[a.Ino].learn(a, k.isCurrent(a))
}

// endFill reports whether data read with some attributes may go into the pages. If not,
// a loss or a change has passed them over, and they must be read again.
func (k *kernel) endFill(f *fileState, r *pageRead, a *inode.Attr, exclusive, failed bool) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !failed && (f.lost > a.Epoch || r.outdated || f.changeWithin(r.span) != nil) {
		return false
	}
	delete(f.reads, r)
	f.filled = time.Now()
	if last := pagesOf(a.Size, 0); !failed && last.overlaps(r.span) {
		f.readers.lastPage = last
	}
	f.pages, f.exclusive = true, f.exclusive || exclusive
	return true
}

func (k *kernel) isFilling(f *fileState) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return f != nil && len(f.reads) > 0
}

// bypassPages runs a change to some of a file's pages while the kernel has none of them.
//
// The kernel drops them before it sends the request, but a fault can bring one back at
// once. If a store dirtied that, its write-back would put the old bytes over the change.
func (k *kernel) bypassPages(ino format.Ino, f *fileState, pages span, run func()) {
	c := &change{span: pages}
	k.mu.Lock()
	f.changes = append(f.changes, c)
	cached := f.pages
	k.mu.Unlock()
	if cached {
		k.dropPages(ino, f, pages)
	}

	run()

	k.mu.Lock()
	defer k.mu.Unlock()
	f.changes = slices.DeleteFunc(f.changes, func(other *change) bool { return other == c })
	f.outdateReads(pages)
	if c.done != nil {
		close(c.done)
	}
}

// dropPages writes back and drops some of a file's pages, but for those that waiting
// reads have locked, which hold nothing yet. A read that comes meanwhile may
// block the notification, so each one starts a new pass that goes round it.
func (k *kernel) dropPages(ino format.Ino, f *fileState, pages span) {
	k.mu.Lock()
	dropsLast := f.readers.lastPage.overlaps(pages)
	if dropsLast {
		f.readers.lastPage = span{}
	}
	k.mu.Unlock()
	for dropped := false; !dropped; {
		waiting, arrived := k.waitingReads(f)
		done := make(chan struct{})
		go func() {
			defer close(done)
			k.dropAround(ino, pages, waiting)
		}()
		select {
		case <-done:
			dropped = true
		case <-arrived:
		}
	}
	if dropsLast {
		k.mu.Lock()
		defer k.mu.Unlock()
		f.readers.drops++
	}
}

// waitingReads returns them in order, and a channel that is closed when another comes.
func (k *kernel) waitingReads(f *fileState) ([]*pageRead, <-chan struct{}) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f.arrived == nil {
		f.arrived = make(chan struct{})
	}
	return slices.SortedFunc(maps.Keys(f.reads), func(a, b *pageRead) int { return cmp.Compare(a.from, b.from) }), f.arrived
}

func (k *kernel) dropAround(ino format.Ino, pages span, waiting []*pageRead) {
	at := pages.from
	for _, r := range waiting {
		if !r.overlaps(pages) {
			continue
		}
		if r.from > at {
			k.notifyPages(ino, at, r.from-at)
		}
		at = max(at, r.to)
	}
	if at < pages.to {
		k.notifyPages(ino, at, pages.to-at)
	}
}

// mayBeDirty reports whether a mapping may have stored into a file's pages.
func (k *kernel) mayBeDirty(f *fileState) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return f.exclusive
}

// writeBackAll saves what programs have written through shared mappings.
func (k *kernel) writeBackAll(patience time.Duration) {
	var wg sync.WaitGroup
	k.mu.Lock()
	for ino, in := range k.inodes {
		if f := in.file; f != nil && f.exclusive {
			wg.Go(func() { k.dropPages(ino, f, wholeFile) })
		}
	}
	k.mu.Unlock()
	wait.AtMost(patience, wg.Wait)
}
