package btree

import "bytes"

// Ascend calls fn for each item from the key lo on, in order, until fn returns false.
// The slices may be kept but not changed.
func (r *Reader) Ascend(root Ref, lo []byte, fn func(key, val []byte) bool) error {
	if root == (Ref{}) {
		return nil
	}
	n, err := r.load(root)
	if err == nil {
		_, err = r.ascend(n, lo, fn)
	}
	return err
}

// Ascend is [Reader.Ascend] for the tree with its unflushed changes. fn must not change the tree.
func (w *Writer) Ascend(lo []byte, fn func(key, val []byte) bool) error {
	if root := w.rootNode(); root != nil {
		_, w.err = w.r.ascend(root, lo, fn)
	}
	return w.err
}

// Floor returns the item with the highest key that is at most key, unflushed changes
// included. The slices may be kept but not changed.
func (w *Writer) Floor(key []byte) (found, val []byte, ok bool, err error) {
	var e entry
	if root := w.rootNode(); root != nil {
		e, ok, w.err = w.r.floor(root, key)
	}
	return e.key, e.val, ok, w.err
}

func (r *Reader) ascend(n *node, lo []byte, fn func(key, val []byte) bool) (more bool, err error) {
	if n.height == 0 {
		start, _ := n.search(lo)
		for _, e := range n.entries[start:] {
			if !fn(e.key, e.val) {
				return false, nil
			}
		}
		return true, nil
	}
	for _, e := range n.entries[n.childFor(lo):] {
		child, err := r.child(e)
		if err != nil {
			return false, err
		}
		if more, err := r.ascend(child, lo, fn); !more {
			return false, err
		}
	}
	return true, nil
}

func (r *Reader) floor(n *node, key []byte) (found entry, ok bool, err error) {
	i := n.childFor(key)
	if n.height == 0 {
		return n.entries[i], bytes.Compare(n.entries[i].key, key) <= 0, nil
	}
	// A child's bound may be below its first key, and the item is then in the child before.
	for ; i >= 0 && !ok && err == nil; i-- {
		var child *node
		child, err = r.child(n.entries[i])
		if err == nil {
			found, ok, err = r.floor(child, key)
		}
	}
	return found, ok, err
}
