package node

import (
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A draft is the memory in which a commit becomes a segment. The next commit
// takes it over, unless that is far smaller.
type draft struct {
	writes []write
	order  []rank
	items  []lsm.Item
	keys   []byte
}

// A rank has no pointers, which makes it much quicker to sort than a write.
type rank struct {
	id, a uint64
	zone  format.Zone
	typ   format.Type
	at    int32 // in the writes
}

// begin returns room for some writes.
func (d *draft) begin(size int) []write {
	if cap(d.writes) > 4*size+1024 {
		*d = draft{}
	}
	d.writes = slices.Grow(d.writes[:0], size)
	return d.writes
}

// encode returns the writes in the order of their keys. The result lasts until the next begin.
func (d *draft) encode(writes []write) []lsm.Item {
	d.order = slices.Grow(d.order[:0], len(writes))
	for i := range writes {
		k := &writes[i].key
		d.order = append(d.order, rank{k.ID, k.A, k.Zone, k.Type, int32(i)})
	}
	slices.SortFunc(d.order, func(x, y rank) int {
		var less bool
		switch {
		case x.zone != y.zone:
			less = x.zone < y.zone
		case x.id != y.id:
			less = x.id < y.id
		case x.typ != y.typ:
			less = x.typ < y.typ
		case x.a != y.a:
			less = x.a < y.a
		default:
			less = writes[x.at].key.B < writes[y.at].key.B
		}
		if less {
			return -1
		}
		return 1
	})
	d.items, d.keys = slices.Grow(d.items[:0], len(writes)), slices.Grow(d.keys[:0], len(writes)*format.KeySize)
	for i, r := range d.order {
		w := &writes[r.at]
		d.keys = w.key.Append(d.keys)
		d.items = append(d.items, lsm.Item{Key: d.keys[i*format.KeySize:], Value: w.value, Deleted: w.dead})
	}
	return d.items
}
