package btree

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

const (
	nodeHeader  = 3 // height, entry count
	entryHeader = 3 // key length, value length

	// A node other than the root is merged with a neighbour below this size.
	minNodeSize = blockdev.PayloadSize / 4
)

// A node is immutable once it is in a Reader's cache.
//
// In an inner node, a value is the Ref of a child, and its key is a lower bound
// on that child's keys. The first key repeats the bound in the node's parent
// (it is empty along the left edge), so entries move between siblings unchanged.
type node struct {
	height  uint8 // zero for a leaf
	entries []entry
}

type entry struct {
	key, val []byte
	dirty    *node // a Writer's unflushed child; val is then out of date
}

func (e entry) size() int { return entryHeader + len(e.key) + len(e.val) }

func (n *node) size() int {
	size := nodeHeader
	for i := range n.entries {
		size += n.entries[i].size()
	}
	return size
}

func (n *node) search(key []byte) (int, bool) {
	return slices.BinarySearchFunc(n.entries, key, func(e entry, key []byte) int {
		return bytes.Compare(e.key, key)
	})
}

// childFor returns the index of the child that would hold key.
func (n *node) childFor(key []byte) int {
	i, found := n.search(key)
	if found {
		return i
	}
	return max(i-1, 0)
}

// split moves about half of the bytes of n to a new right sibling.
func (n *node) split() *node {
	i, left := 0, n.size()/2
	for ; left > n.entries[i].size()/2; i++ {
		left -= n.entries[i].size()
	}
	right := &node{height: n.height, entries: slices.Clone(n.entries[i:])}
	n.entries = slices.Delete(n.entries, i, len(n.entries))
	return right
}

// encode fills a zeroed payload.
func (n *node) encode(payload []byte) {
	b := append(payload[:0], n.height)
	b = binary.LittleEndian.AppendUint16(b, uint16(len(n.entries)))
	for _, e := range n.entries {
		b = append(b, byte(len(e.key)))
		b = binary.LittleEndian.AppendUint16(b, uint16(len(e.val)))
		b = append(append(b, e.key...), e.val...)
	}
}

// decodeNode returns a node that points into b.
func decodeNode(b []byte) (*node, error) {
	if len(b) < nodeHeader {
		return nil, errors.New("no node header")
	}
	count := int(binary.LittleEndian.Uint16(b[1:]))
	if count == 0 || count > len(b)/entryHeader {
		return nil, fmt.Errorf("impossible count of %d entries", count)
	}
	n := &node{height: b[0], entries: make([]entry, count)}
	b = b[nodeHeader:]
	for i := range n.entries {
		e, ok := decodeEntry(b)
		if !ok || n.height > 0 && len(e.val) != refSize {
			return nil, fmt.Errorf("entry %d has an impossible length", i)
		}
		if i > 0 && bytes.Compare(n.entries[i-1].key, e.key) >= 0 {
			return nil, fmt.Errorf("entry %d is out of order", i)
		}
		n.entries[i], b = e, b[e.size():]
	}
	return n, nil
}

func decodeEntry(b []byte) (entry, bool) {
	if len(b) < entryHeader {
		return entry{}, false
	}
	keyLen, valLen := int(b[0]), int(binary.LittleEndian.Uint16(b[1:]))
	b = b[entryHeader:]
	end := keyLen + valLen
	if keyLen > maxKeyLen || valLen > maxValueLen || end > len(b) {
		return entry{}, false
	}
	return entry{key: b[:keyLen:keyLen], val: b[keyLen:end:end]}, true
}
