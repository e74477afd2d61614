package kernelcache

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A read through the page cache takes hold of its pages, and only then looks at the
// size. A thread that is preempted in between keeps the file's last page, with zeros
// beyond the old end, although a notification has dropped it. If the size were raised
// before that thread runs again, it would return the zeros as data.
//
// A read from the cache sends no request, so any thread may be in one. A raise that
// follows the drop of a last page waits for all threads of each process that has read the file.

const (
	// readerTime is how long after the last request for it a file counts as being read.
	readerTime = 5 * time.Second
	// maxReaders bounds the threads that are remembered for a file.
	maxReaders = 256
)

// readers is who reads a file through the page cache.
type readers struct {
	threads []proc.Thread
	last    time.Time
	// lastPage is cached, and has zeros beyond the end of the file; empty if there is none.
	lastPage Span
	// drops counts the times that such a page was dropped, and safeDrops those whose page no reader can still hold.
	drops, safeDrops int
}

func (r *readers) add(t proc.Thread) {
	r.last = time.Now()
	if !slices.Contains(r.threads, t) {
		r.threads = append(r.threads[max(0, len(r.threads)+1-maxReaders):], t)
	}
}

func (r *readers) areActive() bool {
	return r.drops != r.safeDrops || len(r.threads) > 0 && time.Since(r.last) < readerTime
}

// AddReader notes a thread that has asked for the size through a handle, as a read past the end does.
func (p *Pages) AddReader(ino format.Ino, t proc.Thread) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if in := p.inodes.known[ino]; in != nil && in.file != nil && len(in.file.readers.threads) > 0 {
		in.file.readers.add(t)
	}
}

// awaitReaders returns once no reader can be holding a last page that has been dropped.
func (p *Pages) awaitReaders(f *File) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if f == nil || f.readers.safeDrops == f.readers.drops {
		return
	}
	r := &f.readers
	drops, threads, last := r.drops, slices.Clone(r.threads), r.last
	p.mu.Unlock()
	all := proc.WithSiblings(threads)
	proc.AwaitProgress(all, last)
	p.mu.Lock()
	r.safeDrops = max(r.safeDrops, drops)
	r.threads = slices.DeleteFunc(r.threads, func(t proc.Thread) bool { return slices.Contains(threads, t) && !slices.Contains(all, t) })
}
