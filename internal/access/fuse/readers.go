package fuse

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/access/fuse/wait"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A read through the page cache takes hold of its pages, and only then looks at the
// size. A thread that is preempted in between keeps the file's last page, with zeros
// beyond the old end, although a notification has dropped it. If the size were raised
// before that thread runs again, it would return the zeros as data.
//
// A read from the cache sends no request, so any thread may be in one. A raise that
// follows the drop of a last page waits for those of each process that has read the file.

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
	lastPage span
	// drops counts the times that such a page was dropped, and outlived those that no reader can still hold.
	drops, outlived int
}

func (r *readers) add(t proc.Thread) {
	r.last = time.Now()
	if !slices.Contains(r.threads, t) {
		r.threads = append(r.threads[max(0, len(r.threads)+1-maxReaders):], t)
	}
}

func (r *readers) areActive() bool {
	return r.drops != r.outlived || len(r.threads) > 0 && time.Since(r.last) < readerTime
}

// addReader notes a thread that has asked for the size through a handle, as a read past the end does.
func (k *kernel) addReader(ino format.Ino, t proc.Thread) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if in := k.inodes[ino]; in != nil && in.file != nil && len(in.file.readers.threads) > 0 {
		in.file.readers.add(t)
	}
}

const (
	// readerTurn is how long pages stay after they are filled, so that their reader can take them.
	readerTurn = 300 * time.Microsecond
	// maxReaderTurn bounds the wait for reads that have their data.
	maxReaderTurn = 50 * time.Millisecond
)

// finishReaderTurns comes before a loss takes anything. Against a node that never stops
// writing, every read would otherwise be overtaken, and be made again. No new one has the lock.
func (k *kernel) finishReaderTurns(l *node.Loss) {
	for began := time.Now(); k.hasReaderTurn(l) && time.Since(began) < maxReaderTurn; {
		wait.Pause(wait.PollInterval)
	}
}

func (k *kernel) hasReaderTurn(l *node.Loss) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	inTurn := func(id uint64) bool {
		in := k.inodes[format.Ino(id)]
		if in == nil || in.file == nil || in.file.handles == 0 {
			return false
		}
		for r := range in.file.reads {
			if r.hasData {
				return true
			}
		}
		return time.Since(in.file.filled) < readerTurn
	}
	// Only the inodes that another node is waiting for can be lost again and again.
	for id := range l.Needed.IDs(l.Range) {
		if inTurn(id) {
			return true
		}
	}
	return false
}

// awaitReaders returns once no reader can be holding a last page that has been dropped.
func (k *kernel) awaitReaders(f *fileState) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f == nil || f.readers.outlived == f.readers.drops {
		return
	}
	r := &f.readers
	drops, threads, last := r.drops, slices.Clone(r.threads), r.last
	k.mu.Unlock()
	all := proc.WithSiblings(threads)
	proc.AwaitProgress(all, last)
	k.mu.Lock()
	r.outlived = max(r.outlived, drops)
	r.threads = slices.DeleteFunc(r.threads, func(t proc.Thread) bool { return slices.Contains(threads, t) && !slices.Contains(all, t) })
}
