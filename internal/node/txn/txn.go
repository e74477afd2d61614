// Package txn is a node's transaction: the operations that one commit makes
// durable, all or none.
//
// A transaction's items live in the item cache, so that later operations read them,
// and the transaction only points at them. Items of the index zones are never read
// from the cache, so it holds those itself.
//
// Nothing here has a mutex or does I/O. The node guards its open transaction
// with the mutex of its item cache.
package txn

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/itemcache"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	maxBytes = 4 << 20
	// maxExtents bounds the work that one commit gives the leader.
	maxExtents = 4096
	// fewNew is how many new inodes a transaction remembers.
	fewNew = 4
)

// A Write sets or deletes one item.
type Write struct {
	Key     format.Key
	Value   []byte
	Deleted bool
	// replaces marks an index item written over an earlier write of the same transaction.
	replaces bool
}

// A Txn is the operations that one commit makes durable.
type Txn struct {
	// Number rises by one from each of a node's transactions to the next.
	Number uint64
	// Items are those in the cache that it has written.
	Items []*itemcache.Item
	// Index is its writes to the index zones, in no order.
	Index  []Write
	places map[format.Key]int32 // in Index
	// Changes are those to shared inodes, in order.
	Changes map[format.Ino][]Change
	// Used and Freed are the data blocks that files have gained and lost.
	Used        extent.Set
	Freed       []*leaderpb.Freed
	FreedBlocks uint64
	// frees counts the extents that operations have freed, before any were joined.
	frees int
	// Bytes is about the size of its segment.
	Bytes   uint64
	LastSeq format.Seq

	newInodes []format.Ino // the first, to one more than fewNew

	// Syncers is how many callers have asked for its commit.
	Syncers int
	// Urgent is set if another node waits for its commit.
	Urgent bool
	// Done is closed once it is durable.
	Done chan struct{}
}

// New returns an empty transaction.
func New(number uint64) *Txn {
	return &Txn{Number: number, places: map[format.Key]int32{}, Done: make(chan struct{})}
}

// Successor returns the transaction that follows t, which takes no more writes.
func (t *Txn) Successor() *Txn {
	next := New(t.Number + 1)
	// A busy node tends to stay busy, and growing these costs more than filling them.
	next.Items = make([]*itemcache.Item, 0, len(t.Items)+len(t.Items)/8)
	next.Index = make([]Write, 0, len(t.Index)+len(t.Index)/8)
	if len(t.Index) > 1024 {
		next.places = t.places
		clear(next.places)
	}
	return next
}

// Empty reports whether there is nothing to commit.
func (t *Txn) Empty() bool { return t.Bytes == 0 }

// Fullness is a percentage. At 100 the transaction should be committed for its
// size, on a volume whose metadata region has so many blocks.
func (t *Txn) Fullness(metaBlocks uint64) uint64 {
	limit := min(maxBytes, metaBlocks*blockdev.BlockSize/128)
	return max(t.Bytes*100/limit, uint64(t.frees+t.Used.Len())*100/maxExtents)
}

// AddNewInode records that an inode is created. It comes before the writes of the inode's items.
func (t *Txn) AddNewInode(ino format.Ino, c *itemcache.Cache) {
	c.AddNew(itemcache.Inode(ino))
	if len(t.newInodes) <= fewNew {
		t.newInodes = append(t.newInodes, ino)
	}
}

// FewNewInodes returns the inodes that the transaction creates, or none if they are many.
func (t *Txn) FewNewInodes() []format.Ino {
	if len(t.newInodes) > fewNew {
		return nil
	}
	return t.newInodes
}

// AddExtents records the data blocks that an operation has allocated and freed.
func (t *Txn) AddExtents(used []blockdev.Extent, freed []*leaderpb.Freed) {
	t.Used.AddAll(used)
	t.frees += len(freed)
	for _, f := range freed {
		t.addFreed(f)
		t.FreedBlocks += f.GetExtent().GetCount()
	}
}

// addFreed joins blocks that lie end to end, as those of a large file's extents do.
func (t *Txn) addFreed(f *leaderpb.Freed) {
	if len(t.Freed) > 0 {
		last := t.Freed[len(t.Freed)-1]
		if last.GetIno() == f.GetIno() && last.GetExposedTo() == f.GetExposedTo() && last.GetExtent().Blocks().End() == f.GetExtent().Blocks().Start {
			last.Extent.Count += f.GetExtent().GetCount()
			return
		}
	}
	t.Freed = append(t.Freed, f)
}

// Add adds a write, and shows it in the cache unless it is to an index.
func (t *Txn) Add(w Write, c *itemcache.Cache) {
	size := uint64(format.KeySize + len(w.Value))
	if w.Key.Zone.IsIndex() {
		t.addToIndex(w, size)
		return
	}
	growth := 0 // is not worth looking up for a small item
	if len(w.Value) > 256 {
		old, _ := c.Peek(w.Key)
		growth = max(len(w.Value)-len(old), 0)
	}
	if it := c.Write(w.Key, w.Value, w.Deleted, t.Number); it != nil {
		t.Items = append(t.Items, it)
		t.Bytes += size
	} else {
		t.Bytes += uint64(growth)
	}
}

func (t *Txn) addToIndex(w Write, size uint64) {
	switch at, ok := t.places[w.Key]; {
	case !ok:
		t.places[w.Key] = int32(len(t.Index))
		t.Index = append(t.Index, w)
		t.Bytes += size
	case w.Deleted && !t.Index[at].Deleted && !t.Index[at].replaces:
		// The item never left this transaction, so it needs no tombstone.
		t.Bytes -= uint64(format.KeySize + len(t.Index[at].Value))
		last := t.Index[len(t.Index)-1]
		t.Index[at], t.places[last.Key] = last, at
		t.Index = t.Index[:len(t.Index)-1]
		delete(t.places, w.Key)
	default:
		w.replaces = true
		t.Index[at] = w
		t.Bytes += size
	}
}

// CopyItems returns the present values of Items, in the encoder's memory, with room
// for Index and for extra more. The next transaction changes the same cached items,
// so the copy must be made under the same hold of the mutex as the call of Successor.
func (t *Txn) CopyItems(e *Encoder, extra int) []Write {
	out := e.begin(len(t.Items) + len(t.Index) + extra)
	for _, it := range t.Items {
		if !it.Transient() {
			out = append(out, Write{Key: it.Key, Value: it.Value, Deleted: it.Deleted})
		}
	}
	return out
}
