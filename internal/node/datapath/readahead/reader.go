// Package readahead reads ahead across small files. The kernel's read-ahead stops at
// the end of a file, but files that were written together lie end to end on the
// device, and are often read in that order.
//
// It knows only device blocks, and reads some whose locks its caller may not hold.
// So it keeps them only until Invalidate.
package readahead

import (
	"sync"
	"sync/atomic"

	"github.com/scout-archive/scout/blockdev"
)

// All in blocks.
const (
	// maxSmall is the largest read that takes part.
	maxSmall = 16
	// maxSkip is how far a read may start past a stream, and still continue it.
	maxSkip = 16
	// maxWindow is the most that one read of the source brings.
	maxWindow = 64
)

// maxStreams is how many readers can be followed at once.
const maxStreams = 16

// A Source has the blocks.
type Source interface {
	Read(p []byte, at blockdev.BlockNo) error
}

// A Reader is safe for concurrent use.
type Reader struct {
	source Source
	epoch  atomic.Uint64

	mu      sync.Mutex
	streams [maxStreams]stream
	oldest  int
}

// A stream is the last read of the source for one reader.
type stream struct {
	// epoch is from before that read, so an Invalidate during the read voids it too.
	epoch  uint64
	blocks blockdev.Extent
	data   []byte // never changed; nil if nothing was read ahead
}

// New returns a Reader that holds nothing.
func New(source Source) *Reader { return &Reader{source: source} }

// Invalidate must come between any change of a block and the next Read of it.
func (r *Reader) Invalidate() { r.epoch.Add(1) }

// Read fills p with whole blocks.
func (r *Reader) Read(p []byte, at blockdev.BlockNo) error {
	want := blockdev.Extent{Start: at, Count: uint64(len(p) / blockdev.BlockSize)}
	if want.Count > maxSmall {
		return r.source.Read(p, at)
	}
	t, slot := r.follow(want)
	if t.data == nil && t.blocks != want {
		t.data = r.readAhead(t, slot)
	}
	if t.data == nil {
		return r.source.Read(p, at)
	}
	copy(p, t.data[(at-t.blocks.Start)*blockdev.BlockSize:])
	return nil
}

// follow returns the stream that holds some blocks, or else one with no data, whose blocks are to be read.
func (r *Reader) follow(want blockdev.Extent) (t stream, slot int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	t, slot = stream{epoch: r.epoch.Load(), blocks: want}, -1
	for i, old := range r.streams {
		switch {
		case old.epoch != t.epoch || want.Start < old.blocks.Start:
		case want.End() <= old.blocks.End():
			if old.data != nil {
				return old, i
			}
		case old.blocks.Count > 0 && want.Start <= old.blocks.End()+maxSkip:
			slot, t.blocks.Count = i, min(4*max(old.blocks.Count, want.Count), maxWindow)
		}
	}
	if slot < 0 {
		slot, r.oldest = r.oldest, (r.oldest+1)%maxStreams
	}
	r.streams[slot] = t
	return t, slot
}

// readAhead returns nil if it fails: the fault may lie in another file's blocks, or past the device's end.
func (r *Reader) readAhead(t stream, slot int) []byte {
	t.data = blockdev.Buffer(int(t.blocks.Count))
	if r.source.Read(t.data, t.blocks.Start) != nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.streams[slot] = t
	return t.data
}
