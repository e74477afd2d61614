package btree

import (
	"bytes"
	"fmt"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/scout-archive/scout/blockdev"
)

// Reader reads any tree of one volume. It is safe for concurrent use.
type Reader struct {
	dev   blockdev.Device
	vol   blockdev.VolumeID
	cache *lru.Cache[Ref, *node]
}

// NewReader returns a Reader that keeps up to cacheBlocks nodes in memory.
func NewReader(dev blockdev.Device, vol blockdev.VolumeID, cacheBlocks int) *Reader {
	cache, _ := lru.New[Ref, *node](max(cacheBlocks, 1)) // Fails only for sizes below 1.
	return &Reader{dev: dev, vol: vol, cache: cache}
}

// Get returns a copy of the value stored under key.
func (r *Reader) Get(root Ref, key []byte) (val []byte, ok bool, err error) {
	if root == (Ref{}) {
		return nil, false, nil
	}
	n, err := r.load(root)
	if err != nil {
		return nil, false, err
	}
	val, ok, err = r.find(n, key)
	return bytes.Clone(val), ok, err
}

func (r *Reader) find(n *node, key []byte) (val []byte, ok bool, err error) {
	for n.height > 0 {
		if n, err = r.child(n.entries[n.childFor(key)]); err != nil {
			return nil, false, err
		}
	}
	if i, found := n.search(key); found {
		return n.entries[i].val, true, nil
	}
	return nil, false, nil
}

// Scan calls fn for each item in [lo, hi), in order, and stops at the first
// error. A nil hi means no end. The slices may be kept but not changed.
func (r *Reader) Scan(root Ref, lo, hi []byte, fn func(key, val []byte) error) error {
	if root == (Ref{}) {
		return nil
	}
	n, err := r.load(root)
	if err != nil {
		return err
	}
	start, _ := n.search(lo)
	if n.height > 0 {
		start = n.childFor(lo)
	}
	for _, e := range n.entries[start:] {
		switch {
		case hi != nil && bytes.Compare(e.key, hi) >= 0:
			return nil
		case n.height > 0:
			err = r.Scan(decodeRef(e.val), lo, hi, fn)
		default:
			err = fn(e.key, e.val)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Walk calls fn with the Ref of every node, before it reads that node, and stops at
// the first error. It shows which blocks a tree uses.
func (r *Reader) Walk(root Ref, fn func(Ref) error) error {
	if root == (Ref{}) {
		return nil
	}
	if err := fn(root); err != nil {
		return err
	}
	n, err := r.load(root)
	if err != nil || n.height == 0 {
		return err
	}
	for _, e := range n.entries {
		if err := r.Walk(decodeRef(e.val), fn); err != nil {
			return err
		}
	}
	return nil
}

// Newest returns the locations of the nodes that have the root's version. If each Flush
// has a higher version than the last, those are the nodes that the last one wrote. It
// reads no other node, and no leaf but a root.
func (r *Reader) Newest(root Ref) ([]Location, error) {
	if root == (Ref{}) {
		return nil, nil
	}
	locations := []Location{{root.At, root.Copy}}
	for unread := []Ref{root}; len(unread) > 0; unread = unread[1:] {
		n, err := r.load(unread[0])
		if err != nil || n.height == 0 {
			return locations, err
		}
		for _, e := range n.entries {
			child := decodeRef(e.val)
			if child.version != root.version {
				continue
			}
			locations = append(locations, Location{child.At, child.Copy})
			if n.height > 1 {
				unread = append(unread, child)
			}
		}
	}
	return locations, nil
}

// CheckCopies reads both copies of a node from the device, bypassing the cache, and
// returns what is wrong with each: nil for a good copy.
func (r *Reader) CheckCopies(ref Ref) (first, second error) {
	_, first = r.read(ref, ref.At)
	if _, err := r.read(ref, ref.Copy); err != nil {
		second = fmt.Errorf("copy at block %d: %w", ref.Copy, err)
	}
	return first, second
}

func (r *Reader) child(e entry) (*node, error) {
	if e.dirty != nil {
		return e.dirty, nil
	}
	return r.load(decodeRef(e.val))
}

func (r *Reader) load(ref Ref) (*node, error) {
	if n, ok := r.cache.Get(ref); ok {
		return n, nil
	}
	n, first := r.read(ref, ref.At)
	if first != nil {
		var second error
		if n, second = r.read(ref, ref.Copy); second != nil {
			return nil, fmt.Errorf("%w; copy at block %d: %w", first, ref.Copy, second)
		}
	}
	r.cache.Add(ref, n)
	return n, nil
}

func (r *Reader) header(at blockdev.BlockNo, version uint64) blockdev.Header {
	return blockdev.Header{Volume: r.vol, Kind: blockdev.KindTree, At: at, Version: version}
}

func (r *Reader) read(ref Ref, from blockdev.BlockNo) (*node, error) {
	block := blockdev.Buffer(1)
	if err := r.dev.ReadAt(block, from); err != nil {
		return nil, err
	}
	sum, err := blockdev.Verify(block, r.header(ref.At, ref.version))
	if err != nil {
		return nil, err
	}
	if sum != ref.sum {
		return nil, fmt.Errorf("tree block %d: %w: not the checksum in its reference", ref.At, blockdev.ErrMismatch)
	}
	n, err := decodeNode(blockdev.Payload(block))
	if err != nil {
		return nil, fmt.Errorf("tree block %d: %w: %w", ref.At, blockdev.ErrMismatch, err)
	}
	return n, nil
}
