package node

import (
	"math"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	maxTxnBytes = 4 << 20
	// maxTxnExtents bounds the work that one commit gives the leader.
	maxTxnExtents = 4096
	// markFresh is the mark of an inode that no commit and no other node has seen.
	markFresh = math.MaxUint64
	// fewFresh is how many new inodes a transaction remembers.
	fewFresh = 4
)

// A txn is the operations that one commit makes durable.
type txn struct {
	number uint64
	items  []*item // in the cache
	// index holds the items of the index zones, which are never read from the cache, and places finds them.
	index       []write
	places      map[format.Key]int32
	used        extent.Set
	freed       []*wire.Freed
	freedBlocks uint64
	bytes       uint64
	lastSeq     format.Seq
	shares      shares
	counted     []*share      // those that it has changed
	fresh       []format.Ino  // its first new inodes, to one more than fewFresh
	syncers     int           // who wait for it
	urgent      bool          // another node waits for it
	done        chan struct{} // closed once durable
}

func newTxn(number uint64) *txn {
	return &txn{number: number, places: map[format.Key]int32{}, shares: shares{}, done: make(chan struct{})}
}

func (t *txn) successor() *txn {
	next := newTxn(t.number + 1)
	next.shares = t.shares
	// A node that is busy stays so. To grow these costs more than to fill them.
	next.items, next.index = make([]*item, 0, len(t.items)+len(t.items)/8), make([]write, 0, len(t.index)+len(t.index)/8)
	if len(t.index) > 1024 {
		next.places = t.places
		clear(next.places)
	}
	return next
}

func (t *txn) empty() bool { return t.bytes == 0 }

// fullness is 100 when the transaction should be committed for its size.
func (t *txn) fullness(metaBlocks uint64) uint64 {
	limit := min(maxTxnBytes, metaBlocks*blockdev.BlockSize/128)
	return max(t.bytes*100/limit, uint64(len(t.freed)+t.used.Len())*100/maxTxnExtents)
}

// apply adds an operation to the open transaction.
func (tx *Tx) apply() {
	n := tx.node
	n.pin(tx.pins)
	if len(tx.writes) > 0 {
		n.mu.Lock()
		n.open.add(tx, &n.cache)
		full := n.open.fullness(n.root.Load().GetMeta().GetTotal()) >= 100
		n.cache.trim()
		n.mu.Unlock()
		if full {
			n.kick()
		}
	}
	tx.reset()
}

func (t *txn) add(tx *Tx, c *cache) {
	for _, ino := range tx.fresh {
		g := c.use(groupID{format.ZoneInode, uint64(ino)})
		g.whole, g.mark = true, markFresh
		if len(t.fresh) <= fewFresh {
			t.fresh = append(t.fresh, ino)
		}
	}
	for _, w := range tx.writes {
		t.write(w, c)
	}
	for _, ino := range tx.marks {
		if g := c.use(groupID{format.ZoneInode, uint64(ino)}); g.mark == 0 {
			g.mark = t.number
		}
	}
	t.addCounts(tx.counts)
	t.used.AddAll(tx.allocated)
	for _, f := range tx.freed {
		t.freed, t.freedBlocks = append(t.freed, f), t.freedBlocks+f.GetExtent().GetCount()
	}
	t.lastSeq = max(t.lastSeq, tx.seq)
}

func (t *txn) write(w write, c *cache) {
	size := uint64(format.KeySize + len(w.value))
	if !w.key.Zone.IsIndex() {
		if it := c.write(w, t.number); it != nil {
			t.items, t.bytes = append(t.items, it), t.bytes+size
		} else if len(w.value) > 256 {
			t.bytes += size // it may have grown by that much
		}
		return
	}
	switch at, ok := t.places[w.key]; {
	case !ok:
		t.places[w.key], t.index, t.bytes = int32(len(t.index)), append(t.index, w), t.bytes+size
	case w.dead && !t.index[at].dead && !t.index[at].replaces:
		// It never left this transaction, so it needs no tombstone.
		t.bytes -= uint64(format.KeySize + len(t.index[at].value))
		last := t.index[len(t.index)-1]
		t.index[at], t.places[last.key] = last, at
		t.index = t.index[:len(t.index)-1]
		delete(t.places, w.key)
	default:
		w.replaces = true
		t.index[at], t.bytes = w, t.bytes+size
	}
}

// writes copies out what the transaction's segment must hold. The caller holds the node's mutex.
func (t *txn) writes(d *draft) []write {
	out := d.begin(len(t.items) + len(t.index) + len(t.counted))
	for _, it := range t.items {
		if !it.dead || !it.born {
			out = append(out, write{key: it.key, value: it.value, dead: it.dead})
		}
	}
	return out
}
