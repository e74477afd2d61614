package btree

import (
	"cmp"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/blockdev"
)

const maxParallelWrites = 16

// Flush writes the changed nodes, and returns the new root and the locations of the
// nodes that it no longer uses. It needs exactly [Writer.Dirty] locations, all unused.
// Each block that it writes is sealed with the given version.
//
// The new root is durable only after the caller has flushed the device. The freed
// locations must not be reused until the caller has durably recorded the new root,
// since a crash before then brings back the old one.
func (w *Writer) Flush(version uint64, locations []Location) (root Ref, freed []Location, err error) {
	if w.err != nil {
		return Ref{}, nil, w.err
	}
	if len(locations) != w.dirty {
		return Ref{}, nil, fmt.Errorf("flush tree: %d places for %d changed nodes", len(locations), w.dirty)
	}
	b, err := newBatch(w.r, version, locations)
	if err != nil {
		return Ref{}, nil, err
	}
	b.seal(&w.root)
	w.err = b.write()
	if w.err != nil {
		return Ref{}, nil, w.err
	}
	for _, s := range b.sealed {
		w.r.cache.Add(s.ref, s.node)
	}
	freed, w.freed, w.dirty = w.freed, nil, 0
	return decodeRef(w.root.val), freed, nil
}

// A batch lays the blocks of one Flush out in device order, so that neighbours
// on the device go out in one write.
type batch struct {
	r         *Reader
	version   uint64
	locations []Location
	targets   []blockdev.BlockNo // sorted
	buf       []byte             // a block for each target
	sealed    []sealedNode
}

type sealedNode struct {
	ref  Ref
	node *node
}

func newBatch(r *Reader, version uint64, locations []Location) (*batch, error) {
	targets := make([]blockdev.BlockNo, 0, 2*len(locations))
	for _, p := range locations {
		targets = append(targets, p.At, p.Copy)
	}
	slices.Sort(targets)
	if len(slices.Compact(targets)) != 2*len(locations) {
		return nil, fmt.Errorf("flush tree version %d: two places share a block", version)
	}
	return &batch{r: r, version: version, locations: locations, targets: targets, buf: blockdev.Buffer(len(targets))}, nil
}

func (b *batch) block(at blockdev.BlockNo) []byte {
	i, _ := slices.BinarySearch(b.targets, at)
	return b.buf[i*blockdev.BlockSize:][:blockdev.BlockSize]
}

// seal encodes the dirty nodes under e, children first, and points e at the result.
func (b *batch) seal(e *entry) {
	n := e.dirty
	if n == nil {
		return
	}
	if n.height > 0 {
		for i := range n.entries {
			b.seal(&n.entries[i])
		}
	}
	location := b.locations[len(b.sealed)]
	block := b.block(location.At)
	ref := b.r.seal(block, n, location, b.version)
	copy(b.block(location.Copy), block)

	b.sealed = append(b.sealed, sealedNode{ref, n})
	e.val, e.dirty = ref.Append(make([]byte, 0, refSize)), nil
}

// seal encodes a node into a zeroed block.
func (r *Reader) seal(block []byte, n *node, location Location, version uint64) Ref {
	n.encode(blockdev.Payload(block))
	sum := blockdev.Seal(block, r.header(location.At, version))
	return Ref{At: location.At, Copy: location.Copy, version: version, sum: sum}
}

func (b *batch) write() error {
	var group errgroup.Group
	group.SetLimit(maxParallelWrites)
	start := 0
	for i, at := range b.targets {
		last := i+1 == len(b.targets)
		if !last && b.targets[i+1] == at+1 {
			continue
		}
		run, first := b.buf[start*blockdev.BlockSize:(i+1)*blockdev.BlockSize], b.targets[start]
		if last { // This goroutine would only wait.
			return cmp.Or(b.r.dev.WriteAt(run, first), group.Wait())
		}
		group.Go(func() error { return b.r.dev.WriteAt(run, first) })
		start = i + 1
	}
	return nil
}
