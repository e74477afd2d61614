package lsm

import (
	"bytes"

	"github.com/google/btree"
)

// An Overlay is items in memory that are newer than all of a Version. Its items never change,
// and it may be read concurrently. A nil Overlay has none.
type Overlay struct{ items *btree.BTreeG[*Item] }

// With returns an Overlay that also has the items of a batch, and points into it.
// Two calls on one Overlay must not run at once.
func (o *Overlay) With(b Batch) (*Overlay, error) {
	if len(b) == 0 {
		return o, nil
	}
	next := &Overlay{}
	if o == nil {
		next.items = btree.NewG(8, func(x, y *Item) bool { return less(x.Key, y.Key) })
	} else {
		next.items = o.items.Clone()
	}
	return next, b.Each(func(item Item) { next.items.ReplaceOrInsert(&item) })
}

// Get is Store.Get, for v with the overlay above it.
func (o *Overlay) Get(s *Store, v *Version, key []byte) (val []byte, ok bool, err error) {
	if o != nil {
		if item, found := o.items.Get(&Item{Key: key}); found {
			return bytes.Clone(item.Value), !item.Deleted, nil
		}
	}
	return s.Get(v, key)
}

// Scan is Store.Scan, for v with the overlay above it.
func (o *Overlay) Scan(s *Store, v *Version, lo, hi []byte, fn func(key, val []byte) bool) error {
	next := o.first(lo, false, hi)
	if next == nil {
		return s.Scan(v, lo, hi, fn)
	}
	more := true
	// pass delivers the overlay's next item, and finds the one after it.
	pass := func() {
		more = next.Deleted || fn(next.Key, next.Value)
		next = o.first(next.Key, true, hi)
	}
	err := s.Scan(v, lo, hi, func(key, val []byte) bool {
		for more && next != nil && less(next.Key, key) {
			pass()
		}
		switch {
		case !more:
		case next != nil && bytes.Equal(next.Key, key):
			pass()
		default:
			more = fn(key, val)
		}
		return more
	})
	for err == nil && more && next != nil {
		pass()
	}
	return err
}

// first returns the first item from a key on, or after it, and below hi; or nil.
func (o *Overlay) first(key []byte, after bool, hi []byte) (found *Item) {
	if o == nil {
		return nil
	}
	o.items.AscendGreaterOrEqual(&Item{Key: key}, func(item *Item) bool {
		if after && bytes.Equal(item.Key, key) {
			return true
		}
		if before(item.Key, hi) {
			found = item
		}
		return false
	})
	return found
}
