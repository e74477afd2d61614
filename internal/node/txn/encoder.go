package txn

import (
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// An Encoder turns a transaction's writes into the sorted items of a segment. It
// keeps its memory for the next commit, unless that is far smaller.
type Encoder struct {
	writes []Write
	order  []sortKey
	items  []lsm.Item
	keys   []byte
}

// A sortKey has no pointers, which makes it much quicker to sort than a Write.
type sortKey struct {
	id, a uint64
	zone  format.Zone
	typ   format.Type
	at    int32 // in the writes
}

// begin returns room for some writes.
func (e *Encoder) begin(size int) []Write {
	if cap(e.writes) > 4*size+1024 {
		*e = Encoder{}
	}
	e.writes = slices.Grow(e.writes[:0], size)
	return e.writes
}

// Encode returns the writes, whose keys are distinct, in the order of their keys.
// The result lasts until the Encoder is next used.
func (e *Encoder) Encode(writes []Write) []lsm.Item {
	e.order = slices.Grow(e.order[:0], len(writes))
	for i := range writes {
		k := &writes[i].Key
		e.order = append(e.order, sortKey{k.ID, k.A, k.Zone, k.Type, int32(i)})
	}
	slices.SortFunc(e.order, func(x, y sortKey) int {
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
			less = writes[x.at].Key.B < writes[y.at].Key.B
		}
		if less {
			return -1
		}
		return 1
	})
	e.items = slices.Grow(e.items[:0], len(writes))
	e.keys = slices.Grow(e.keys[:0], len(writes)*format.KeySize)
	for i, r := range e.order {
		w := &writes[r.at]
		e.keys = w.Key.Append(e.keys)
		e.items = append(e.items, lsm.Item{Key: e.keys[i*format.KeySize:], Value: w.Value, Deleted: w.Deleted})
	}
	return e.items
}
