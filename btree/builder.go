package btree

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

// builderBatch is how many nodes a Builder writes at once.
const builderBatch = 256

// A Builder makes a new tree from items in ascending order. It fills each node, and
// needs little memory however large the tree is. It is for one goroutine.
type Builder struct {
	r       *Reader
	version uint64
	place   func() Location

	heights []buildLevel
	last    []byte
	// locations and blocks are the nodes that are sealed and not yet written.
	locations []Location
	blocks    []byte
	err       error
}

// A buildLevel is the entries of one height that are in no node yet.
type buildLevel struct {
	node
	bytes   int
	started bool // the height has a node
}

// NewBuilder returns a Builder that seals blocks with version, and calls place for an
// unused location for each node. Locations whose blocks follow on from those of the
// last are the quickest to write.
func NewBuilder(r *Reader, version uint64, place func() Location) *Builder {
	return &Builder{r: r, version: version, place: place, blocks: blockdev.Buffer(builderBatch)}
}

// Add stores a copy of an item, whose key must be above all earlier ones.
func (b *Builder) Add(key, val []byte) error {
	if err := checkItem(key, val); err != nil {
		return err
	}
	if len(b.heights) > 0 && bytes.Compare(b.last, key) >= 0 {
		return fmt.Errorf("build tree: key %x is repeated or out of order", key)
	}
	item := newItem(key, val)
	b.last = item.key
	b.add(0, item)
	return b.err
}

// Finish writes the last nodes, and returns the root. It is durable only after the
// caller has flushed the device.
func (b *Builder) Finish() (root Ref, err error) {
	for height := 0; height < len(b.heights); height++ {
		level := &b.heights[height]
		rest := &node{height: level.height, entries: level.entries}
		switch {
		case rest.size() > blockdev.PayloadSize:
			right := rest.split()
			b.addNode(rest)
			b.addNode(right)
		case level.started:
			b.addNode(rest)
		default:
			root = b.seal(rest)
		}
	}
	b.write()
	return root, b.err
}

// add makes a node only when that leaves enough over for the last node of the height.
func (b *Builder) add(height int, e entry) {
	if height == len(b.heights) {
		b.heights = append(b.heights, buildLevel{node: node{height: uint8(height)}})
	}
	level := &b.heights[height]
	level.entries = append(level.entries, e)
	level.bytes += e.size()
	if level.bytes < blockdev.PayloadSize+minNodeSize {
		return
	}
	count, size := 0, nodeHeader
	for ; size+level.entries[count].size() <= blockdev.PayloadSize; count++ {
		size += level.entries[count].size()
	}
	b.addNode(&node{height: level.height, entries: level.entries[:count]})
	level = &b.heights[height] // addNode may have moved it
	level.entries = slices.Delete(level.entries, 0, count)
	level.bytes -= size - nodeHeader
}

// addNode seals a node that is not the root, and enters it in the height above.
func (b *Builder) addNode(n *node) {
	level := &b.heights[n.height]
	var bound []byte
	if level.started {
		bound = bytes.Clone(n.entries[0].key)
	}
	level.started = true
	b.add(int(n.height)+1, entry{key: bound, val: b.seal(n).Append(make([]byte, 0, refSize))})
}

func (b *Builder) seal(n *node) Ref {
	if len(b.locations) == builderBatch {
		b.write()
	}
	location := b.place()
	block := b.blocks[len(b.locations)*blockdev.BlockSize:][:blockdev.BlockSize]
	b.locations = append(b.locations, location)
	clear(block)
	return b.r.seal(block, n, location, b.version)
}

func (b *Builder) write() {
	locations := b.locations
	b.locations = b.locations[:0]
	if b.err != nil {
		return
	}
	var out *batch
	out, b.err = newBatch(b.r, b.version, locations)
	if b.err != nil {
		return
	}
	for i, location := range locations {
		copy(out.block(location.At), b.blocks[i*blockdev.BlockSize:])
		copy(out.block(location.Copy), b.blocks[i*blockdev.BlockSize:])
	}
	b.err = out.write()
}
