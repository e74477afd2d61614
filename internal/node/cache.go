package node

import (
	"github.com/google/btree"

	"github.com/scout-archive/scout/internal/volume/format"
)

// What the cache's own structures cost, in bytes.
const (
	groupCost = 320
	itemCost  = 96
	spanCost  = 72
)

// An item is a cached value or, if dead, the knowledge that there is none.
type item struct {
	key   format.Key
	value []byte // never changed in place
	txn   uint64 // the last transaction that wrote it; 0 for none
	dead  bool
	born  bool // it did not exist before txn
}

// A span is the keys from lo to hi, both included.
type span struct{ lo, hi format.Key }

type groupID struct {
	zone format.Zone
	id   uint64
}

func groupOf(k format.Key) groupID { return groupID{k.Zone, k.ID} }

// A group is the cached items under one lock key: most often, of one inode.
type group struct {
	groupID
	items itemSet
	// In the spans that are known, or everywhere if whole, a key with no item is absent.
	whole bool
	known *btree.BTreeG[span]
	txn   uint64 // the last transaction that wrote to it
	mark  uint64 // see Tx.Mark
	// fills counts reads of the segments in progress. They may come from a root
	// older than the group's items, so none of those may go meanwhile.
	fills int
	bytes int64
	// kept is the bytes that the last prune left, when keptAt was the last transaction committed.
	kept       int64
	keptAt     uint64
	prev, next *group
}

// The cache holds items under held locks, those of uncommitted transactions among them.
type cache struct {
	groups    map[groupID]*group
	recent    group // head of a ring, most recently used first
	bytes     int64
	limit     int64
	committed uint64 // items of later transactions exist only here
	probe     item
}

func (c *cache) init(limit int64) {
	c.groups, c.limit = map[groupID]*group{}, limit
	c.recent.prev, c.recent.next = &c.recent, &c.recent
}

// use returns a group, made if need be, and counts it as just used.
func (c *cache) use(id groupID) *group {
	if g := c.recent.next; g.groupID == id && g != &c.recent {
		return g
	}
	g := c.groups[id]
	if g == nil {
		g = &group{groupID: id}
		c.groups[id] = g
		c.charge(g, groupCost)
	} else {
		g.prev.next, g.next.prev = g.next, g.prev
	}
	g.prev, g.next = &c.recent, c.recent.next
	g.prev.next, g.next.prev = g, g
	return g
}

func (c *cache) charge(g *group, bytes int) {
	g.bytes += int64(bytes)
	c.bytes += int64(bytes)
}

func (c *cache) find(g *group, k format.Key) *item {
	c.probe.key = k
	return g.items.get(&c.probe)
}

// knownTo returns the last key up to which the group is known, from k on.
func (g *group) knownTo(k format.Key) (end format.Key, ok bool) {
	if g.whole {
		return k.EndOfID(), true
	}
	if g.known != nil {
		g.known.DescendLessOrEqual(span{lo: k}, func(s span) bool {
			end, ok = s.hi, !s.hi.Less(k)
			return false
		})
	}
	return end, ok
}

func (g *group) knows(k format.Key) bool {
	_, ok := g.knownTo(k)
	return ok
}

// fill adds all that the segments hold in a span. What is already cached is newer.
func (c *cache) fill(g *group, s span, items []*item) {
	for _, it := range items {
		if !g.knows(it.key) && c.find(g, it.key) == nil {
			c.insert(g, it)
		}
	}
	c.learn(g, s)
}

func (c *cache) insert(g *group, it *item) {
	g.items.insert(it)
	c.charge(g, itemCost+len(it.value))
}

func (c *cache) remove(g *group, it *item) {
	g.items.remove(it)
	c.charge(g, -itemCost-len(it.value))
}

// learn marks a span as known, joining it with those that it touches.
func (c *cache) learn(g *group, s span) {
	if g.whole || s.lo == s.lo.StartOfID() && s.hi == s.hi.EndOfID() {
		c.forgetSpans(g)
		g.whole = true
		return
	}
	if g.known == nil {
		g.known = btree.NewG(16, func(a, b span) bool { return a.lo.Less(b.lo) })
	}
	from := s.hi
	if from != from.EndOfID() {
		from = from.Next()
	}
	var joined []span
	g.known.DescendLessOrEqual(span{lo: from}, func(o span) bool {
		touches := !o.hi.Less(s.lo) || o.hi.Next() == s.lo
		if touches {
			joined = append(joined, o)
		}
		return touches
	})
	for _, o := range joined {
		g.known.Delete(o)
		if o.lo.Less(s.lo) {
			s.lo = o.lo
		}
		if s.hi.Less(o.hi) {
			s.hi = o.hi
		}
	}
	g.known.ReplaceOrInsert(s)
	c.charge(g, (1-len(joined))*spanCost)
}

func (c *cache) forgetSpans(g *group) {
	if g.known != nil {
		c.charge(g, -g.known.Len()*spanCost)
	}
	g.known, g.whole = nil, false
}

// write sets an item for a transaction. It returns the item if it is new to that transaction.
func (c *cache) write(w write, txn uint64) *item {
	g := c.use(groupOf(w.key))
	g.txn = txn
	it := c.find(g, w.key)
	if it == nil {
		it = &item{key: w.key, value: w.value, dead: w.dead, txn: txn, born: g.knows(w.key)}
		c.insert(g, it)
		return it
	}
	c.charge(g, len(w.value)-len(it.value))
	first, wasDead := it.txn != txn, it.dead
	it.value, it.dead = w.value, w.dead
	if !first {
		return nil
	}
	it.txn, it.born = txn, wasDead
	return it
}

// settle records that a transaction is durable, and drops the dead items that
// nothing needs any more.
func (c *cache) settle(t *txn) {
	c.committed = t.number
	for _, it := range t.items {
		if !it.dead || it.txn != t.number {
			continue
		}
		if g := c.groups[groupOf(it.key)]; g.fills == 0 && g.knows(it.key) {
			c.remove(g, it)
		}
	}
}

func (c *cache) drop(g *group) {
	g.prev.next, g.next.prev = g.next, g.prev
	c.bytes -= g.bytes
	delete(c.groups, g.groupID)
}

// trim brings the cache toward its limit, least recently used first.
func (c *cache) trim() {
	for g, passed := c.recent.prev, 0; c.bytes > c.limit && g != &c.recent && passed < 64; g = g.prev {
		switch {
		case g.fills == 0 && g.txn <= c.committed:
			c.drop(g)
			continue
		case g.fills == 0 && g.bytes > c.limit/2 && c.worthPruning(g):
			c.prune(g)
		}
		passed++
	}
}

// worthPruning reports whether a prune could free much. One visits all of the group's
// uncommitted items, and a transaction's worth of names can exceed a small cache.
func (c *cache) worthPruning(g *group) bool {
	return g.keptAt != c.committed || g.bytes > g.kept+c.limit/8
}

// prune keeps only the uncommitted items of a group.
func (c *cache) prune(g *group) {
	var clean []*item
	c.probe.key = format.Key{}
	g.items.ascend(&c.probe, func(it *item) bool {
		if it.txn <= c.committed {
			clean = append(clean, it)
		}
		return true
	})
	for _, it := range clean {
		c.remove(g, it)
	}
	c.forgetSpans(g)
	g.kept, g.keptAt = g.bytes, c.committed
}
