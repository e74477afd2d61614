package btree

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

// Writer changes a tree. It is for one goroutine. After a device error every
// call fails; start a new Writer from the last good root.
type Writer struct {
	r     *Reader
	root  entry      // points at the root as a parent would
	dirty int        // nodes reachable through entry.dirty
	freed []Location // of stored nodes replaced since the last Flush
	err   error
}

// noRef is the value of an entry whose child has never been stored. It has the
// length of a real Ref, so that node sizes hold.
var noRef = make([]byte, refSize)

// NewWriter returns a Writer that starts from root.
func NewWriter(r *Reader, root Ref) *Writer {
	return &Writer{r: r, root: entry{val: root.Append(nil)}}
}

// Dirty returns the number of nodes that Flush would write. A change can lower
// it, when nodes merge.
func (w *Writer) Dirty() int { return w.dirty }

// Replaced returns the locations that Flush would report as freed. Until then the list
// only grows, at its end. The caller must not change it.
func (w *Writer) Replaced() []Location { return w.freed }

// Put stores a copy of val under key. Storing the same value again dirties nothing. It
// refuses a key of more than 96 bytes or a value of more than 1,200, and the Writer
// then stays usable.
func (w *Writer) Put(key, val []byte) error {
	if err := checkItem(key, val); err != nil {
		return err
	}
	if old, ok := w.find(key); w.err != nil || ok && bytes.Equal(old, val) {
		return w.err
	}
	item := newItem(key, val)
	w.err = w.change(key, func(leaf *node) {
		if i, found := leaf.search(key); found {
			leaf.entries[i] = item
		} else {
			leaf.entries = slices.Insert(leaf.entries, i, item)
		}
	})
	return w.err
}

func checkItem(key, val []byte) error {
	if len(key) > maxKeyLen || len(val) > maxValueLen {
		return fmt.Errorf("tree item with a key of %d bytes and a value of %d: the limits are %d and %d",
			len(key), len(val), maxKeyLen, maxValueLen)
	}
	return nil
}

func newItem(key, val []byte) entry {
	both := slices.Concat(key, val)
	return entry{key: both[:len(key):len(key)], val: slices.Clip(both[len(key):])}
}

// Delete removes key. Deleting an absent key dirties nothing.
func (w *Writer) Delete(key []byte) error {
	if _, ok := w.find(key); !ok {
		return w.err
	}
	w.err = w.change(key, func(leaf *node) {
		i, _ := leaf.search(key)
		leaf.entries = slices.Delete(leaf.entries, i, i+1)
	})
	return w.err
}

func (w *Writer) empty() bool { return w.root.dirty == nil && bytes.Equal(w.root.val, noRef) }

// rootNode returns nil for an empty tree, or after an error, which it leaves in w.err.
func (w *Writer) rootNode() (root *node) {
	if w.err == nil && !w.empty() {
		root, w.err = w.r.child(w.root)
	}
	return root
}

// find looks key up, and leaves any error in w.err.
func (w *Writer) find(key []byte) (val []byte, ok bool) {
	if root := w.rootNode(); root != nil {
		val, ok, w.err = w.r.find(root, key)
	}
	return val, ok
}

// change applies edit to the leaf for key, and restores the size rules.
func (w *Writer) change(key []byte, edit func(leaf *node)) error {
	if w.empty() {
		w.root = w.addDirty(nil, &node{})
	}
	if err := w.descend(&w.root, key, edit); err != nil {
		return err
	}
	switch root := w.root.dirty; {
	case root.size() > blockdev.PayloadSize:
		parent := &node{height: root.height + 1, entries: []entry{w.root}}
		w.splitChild(parent, 0)
		w.root = w.addDirty(nil, parent)
	case root.height > 0 && len(root.entries) == 1:
		w.root = root.entries[0]
		w.dirty--
	case len(root.entries) == 0:
		w.root = entry{val: noRef}
		w.dirty--
	}
	return nil
}

func (w *Writer) descend(e *entry, key []byte, edit func(leaf *node)) error {
	n, err := w.mutableChild(e)
	if err != nil {
		return err
	}
	if n.height == 0 {
		edit(n)
		return nil
	}
	i := n.childFor(key)
	if err := w.descend(&n.entries[i], key, edit); err != nil {
		return err
	}
	switch size := n.entries[i].dirty.size(); {
	case size > blockdev.PayloadSize:
		w.splitChild(n, i)
	case size < minNodeSize && len(n.entries) > 1:
		return w.mergeChildren(n, max(i-1, 0))
	}
	return nil
}

// mutableChild returns the child of e as a node that may be changed. A stored node is
// shared with readers through the cache, so it is copied first, and its location is
// noted as freed.
func (w *Writer) mutableChild(e *entry) (*node, error) {
	if e.dirty == nil {
		ref := decodeRef(e.val)
		stored, err := w.r.load(ref)
		if err != nil {
			return nil, err
		}
		entries := append(make([]entry, 0, len(stored.entries)+4), stored.entries...)
		*e = w.addDirty(e.key, &node{height: stored.height, entries: entries})
		w.freed = append(w.freed, Location{ref.At, ref.Copy})
	}
	return e.dirty, nil
}

// addDirty counts a new dirty node, and returns the entry for its parent.
func (w *Writer) addDirty(bound []byte, n *node) entry {
	w.dirty++
	return entry{key: bound, val: noRef, dirty: n}
}

func (w *Writer) splitChild(parent *node, i int) {
	right := parent.entries[i].dirty.split()
	bound := bytes.Clone(right.entries[0].key) // The key shares its memory with the item's value, which must not be kept alive.
	parent.entries = slices.Insert(parent.entries, i+1, w.addDirty(bound, right))
}

// mergeChildren joins children i and i+1, or evens them out if they do not fit
// in one block.
func (w *Writer) mergeChildren(parent *node, i int) error {
	left, err := w.mutableChild(&parent.entries[i])
	if err != nil {
		return err
	}
	right, err := w.mutableChild(&parent.entries[i+1])
	if err != nil {
		return err
	}
	left.entries = append(left.entries, right.entries...)
	parent.entries = slices.Delete(parent.entries, i+1, i+2)
	w.dirty--
	if left.size() > blockdev.PayloadSize {
		w.splitChild(parent, i)
	}
	return nil
}
