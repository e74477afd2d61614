// Package readahead reads ahead across small files. The kernel's read-ahead stops at
// the end of a file, but files that were written together lie end to end on the
// device, and are often read in that order.
//
// It knows only device blocks, and reads some whose locks its caller may not hold.
// So it keeps them only until Forget.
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
	// maxSkip is how far a read may start past a trail, and still continue it.
	maxSkip = 16
	// maxWindow is the most that one read of the source brings.
	maxWindow = 64
)

// maxTrails is how many readers can be followed at once.
const maxTrails = 16

// A Source has the blocks.
type Source interface {
	Read(p []byte, at blockdev.BlockNo) error
}

// A Reader is safe for concurrent use.
type Reader struct {
	source Source
	era    atomic.Uint64

	mu     sync.Mutex
	trails [maxTrails]trail
	oldest int
}

// A trail is the last read of the source for one reader.
type trail struct {
	era    uint64 // from before that read
	blocks blockdev.Extent
	data   []byte // never changed; nil if nothing was read ahead
}

// New returns a Reader that holds nothing.
func New(source Source) *Reader { return &Reader{source: source} }

// Forget must come between any change of a block and the next Read of it.
func (r *Reader) Forget() { r.era.Add(1) }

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

// follow returns the trail that holds some blocks, or else one with no data, whose blocks are to be read.
func (r *Reader) follow(want blockdev.Extent) (t trail, slot int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	t, slot = trail{era: r.era.Load(), blocks: want}, -1
	for i, old := range r.trails {
		switch {
		case old.era != t.era || want.Start < old.blocks.Start:
		case want.End() <= old.blocks.End():
			if old.data != nil {
				return old, i
			}
		case old.blocks.Count > 0 && want.Start <= old.blocks.End()+maxSkip:
			slot, t.blocks.Count = i, min(4*max(old.blocks.Count, want.Count), maxWindow)
		}
	}
	if slot < 0 {
		slot, r.oldest = r.oldest, (r.oldest+1)%maxTrails
	}
	r.trails[slot] = t
	return t, slot
}

// readAhead returns nil if it fails: the fault may lie in another file's blocks, or past the device's end.
func (r *Reader) readAhead(t trail, slot int) []byte {
	t.data = blockdev.Buffer(int(t.blocks.Count))
	if r.source.Read(t.data, t.blocks.Start) != nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trails[slot] = t
	return t.data
}
