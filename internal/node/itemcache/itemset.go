package itemcache

import (
	"slices"

	"github.com/google/btree"

	"github.com/scout-archive/scout/internal/volume/format"
)

// fewItems is the most that an itemSet keeps without a tree.
const fewItems = 16

// An itemSet is the items of one group, in order. Most groups are a file with two or three.
type itemSet struct {
	few    []*Item
	inline [3]*Item // where few begins
	tree   *btree.BTreeG[slot]
}

// A slot has enough of its item's key that a search seldom needs the item itself.
type slot struct {
	typ format.Type
	a   uint64
	*Item
}

func slotOf(it *Item) slot { return slot{it.Key.Type, it.Key.A, it} }

func slotLess(x, y slot) bool {
	switch {
	case x.typ != y.typ:
		return x.typ < y.typ
	case x.a != y.a:
		return x.a < y.a
	}
	return x.Key.B < y.Key.B
}

// index returns the place in few of the first item that is not before k.
func (s *itemSet) index(k *format.Key) (i int) {
	for i < len(s.few) && s.few[i].Key.Less(*k) {
		i++
	}
	return i
}

func (s *itemSet) empty() bool { return len(s.few) == 0 && (s.tree == nil || s.tree.Len() == 0) }

// get returns the item with the probe's key, or nil.
func (s *itemSet) get(probe *Item) *Item {
	if s.tree != nil {
		found, _ := s.tree.Get(slotOf(probe))
		return found.Item
	}
	if i := s.index(&probe.Key); i < len(s.few) && s.few[i].Key == probe.Key {
		return s.few[i]
	}
	return nil
}

// insert adds an item whose key is absent.
func (s *itemSet) insert(it *Item) {
	if len(s.few) == fewItems {
		s.tree = btree.NewWithFreeListG(32, slotLess, btree.NewFreeListG[slot](0))
		for _, old := range s.few {
			s.tree.ReplaceOrInsert(slotOf(old))
		}
		s.few, s.inline = nil, [len(s.inline)]*Item{}
	}
	if s.tree != nil {
		s.tree.ReplaceOrInsert(slotOf(it))
		return
	}
	if s.few == nil {
		s.few = s.inline[:0]
	}
	s.few = slices.Insert(s.few, s.index(&it.Key), it)
	if len(s.few) > len(s.inline) {
		clear(s.inline[:])
	}
}

// remove takes out an item that is present.
func (s *itemSet) remove(it *Item) {
	if s.tree != nil {
		s.tree.Delete(slotOf(it))
	} else if i := slices.Index(s.few, it); i >= 0 {
		s.few = slices.Delete(s.few, i, i+1)
	}
}

// ascend passes the items from the probe's key on, until visit returns false.
func (s *itemSet) ascend(probe *Item, visit func(*Item) bool) {
	if s.tree != nil {
		s.tree.AscendGreaterOrEqual(slotOf(probe), func(found slot) bool { return visit(found.Item) })
		return
	}
	for _, it := range s.few[s.index(&probe.Key):] {
		if !visit(it) {
			return
		}
	}
}
