// Package itemcache caches the metadata items that a node has read or written
// under the locks that it holds.
//
// Items are kept in groups, one for each lock key. A group knows which ranges of
// keys it holds completely, so in those a miss is an answer, and needs no read.
//
// The cache is also the only home of the items of transactions that are not yet
// durable. It never evicts those, and so it can run over its limit until they commit.
//
// A Cache has no mutex of its own. Its owner holds one mutex across every call,
// and releases it only inside the Loader.
package itemcache

import (
	"math"

	"github.com/google/btree"

	"github.com/scout-archive/scout/internal/volume/format"
)

// What the cache's own structures cost, in bytes.
const (
	groupCost = 320
	itemCost  = 96
	spanCost  = 72
)

// An Item is a cached value or, if Deleted, the knowledge that there is none.
// Only the cache changes it.
type Item struct {
	Key     format.Key
	Value   []byte // replaced, but never changed in place
	txn     uint64 // the last transaction that wrote it; 0 for none
	Deleted bool
	created bool // it is known not to have existed before txn
}

// Transient reports whether the item was created and deleted by one transaction.
// No segment has it, so it needs no tombstone.
func (it *Item) Transient() bool { return it.Deleted && it.created }

// A Span is the keys from Lo to Hi, both included.
type Span struct{ Lo, Hi format.Key }

// A GroupID names the items under one lock key.
type GroupID struct {
	Zone format.Zone
	ID   uint64
}

func groupOf(k format.Key) GroupID { return GroupID{k.Zone, k.ID} }

// Inode returns the group of an inode's items.
func Inode(ino format.Ino) GroupID { return GroupID{format.ZoneInode, uint64(ino)} }

// A group is the cached items under one lock key: most often, of one inode.
type group struct {
	id    GroupID
	items itemSet
	// In the spans that are known, or everywhere if whole, a key with no item is absent.
	whole bool
	known *btree.BTreeG[Span]
	txn   uint64 // the last transaction that wrote to it
	mark  uint64 // the transaction that set the mark, or markNew; 0 for no mark
	// fills counts the reads of the segments that are in progress. Such a read may
	// come from a root that is older than the group's items. If one of those items
	// were evicted meanwhile, the read would put an outdated value in its place.
	fills int
	bytes int64
	// kept is the bytes that the last prune left, when keptAt was the last transaction committed.
	kept       int64
	keptAt     uint64
	prev, next *group
}

// A Cache holds items under held locks, those of uncommitted transactions among them.
type Cache struct {
	load      Loader
	groups    map[GroupID]*group
	recent    group // head of a ring, most recently used first
	bytes     int64
	limit     int64
	committed uint64 // items of later transactions exist only here
	probe     Item   // reused for searches, so that they allocate nothing
}

// New returns an empty cache that keeps to about limit bytes.
func New(limit int64, load Loader) *Cache {
	c := &Cache{load: load, groups: map[GroupID]*group{}, limit: limit}
	c.recent.prev, c.recent.next = &c.recent, &c.recent
	return c
}

// use returns a group, made if need be, and counts it as just used.
func (c *Cache) use(id GroupID) *group {
	if g := c.recent.next; g.id == id && g != &c.recent {
		return g
	}
	g := c.groups[id]
	if g == nil {
		g = &group{id: id}
		c.groups[id] = g
		c.charge(g, groupCost)
	} else {
		g.prev.next, g.next.prev = g.next, g.prev
	}
	g.prev, g.next = &c.recent, c.recent.next
	g.prev.next, g.next.prev = g, g
	return g
}

func (c *Cache) charge(g *group, bytes int) {
	g.bytes += int64(bytes)
	c.bytes += int64(bytes)
}

func (c *Cache) find(g *group, k format.Key) *Item {
	c.probe.Key = k
	return g.items.get(&c.probe)
}

// knownTo returns the last key up to which the group is known, from k on.
func (g *group) knownTo(k format.Key) (end format.Key, ok bool) {
	if g.whole {
		return k.EndOfID(), true
	}
	if g.known != nil {
		g.known.DescendLessOrEqual(Span{Lo: k}, func(s Span) bool {
			end, ok = s.Hi, !s.Hi.Less(k)
			return false
		})
	}
	return end, ok
}

func (g *group) knows(k format.Key) bool {
	_, ok := g.knownTo(k)
	return ok
}

// merge adds all that the segments hold in a span. What the cache already knows of
// a key, even that it is absent, is at least as new as the segments, and so it stays.
func (c *Cache) merge(g *group, s Span, items []*Item) {
	for _, it := range items {
		if !g.knows(it.Key) && c.find(g, it.Key) == nil {
			c.insert(g, it)
		}
	}
	c.markKnown(g, s)
}

func (c *Cache) insert(g *group, it *Item) {
	g.items.insert(it)
	c.charge(g, itemCost+len(it.Value))
}

func (c *Cache) remove(g *group, it *Item) {
	g.items.remove(it)
	c.charge(g, -itemCost-len(it.Value))
}

// markKnown records a span as known, joining it with those that it touches.
func (c *Cache) markKnown(g *group, s Span) {
	if g.whole || s.Lo == s.Lo.StartOfID() && s.Hi == s.Hi.EndOfID() {
		c.forgetSpans(g)
		g.whole = true
		return
	}
	if g.known == nil {
		g.known = btree.NewG(16, func(a, b Span) bool { return a.Lo.Less(b.Lo) })
	}
	from := s.Hi
	if from != from.EndOfID() {
		from = from.Next()
	}
	var joined []Span
	g.known.DescendLessOrEqual(Span{Lo: from}, func(o Span) bool {
		touches := !o.Hi.Less(s.Lo) || o.Hi.Next() == s.Lo
		if touches {
			joined = append(joined, o)
		}
		return touches
	})
	for _, o := range joined {
		g.known.Delete(o)
		if o.Lo.Less(s.Lo) {
			s.Lo = o.Lo
		}
		if s.Hi.Less(o.Hi) {
			s.Hi = o.Hi
		}
	}
	g.known.ReplaceOrInsert(s)
	c.charge(g, (1-len(joined))*spanCost)
}

func (c *Cache) forgetSpans(g *group) {
	if g.known != nil {
		c.charge(g, -g.known.Len()*spanCost)
	}
	g.known, g.whole = nil, false
}

// Write sets or deletes an item for a transaction. It returns the item if this is
// the transaction's first write to it, and otherwise nil.
func (c *Cache) Write(k format.Key, value []byte, deleted bool, txn uint64) *Item {
	g := c.use(groupOf(k))
	g.txn = txn
	it := c.find(g, k)
	if it == nil {
		it = &Item{Key: k, Value: value, Deleted: deleted, txn: txn, created: g.knows(k)}
		c.insert(g, it)
		return it
	}
	c.charge(g, len(value)-len(it.Value))
	first, wasDeleted := it.txn != txn, it.Deleted
	it.Value, it.Deleted = value, deleted
	if !first {
		return nil
	}
	it.txn, it.created = txn, wasDeleted
	return it
}

// CreatedIn reports whether a transaction created the item, and was the last to write it.
func (c *Cache) CreatedIn(k format.Key, txn uint64) bool {
	g := c.groups[groupOf(k)]
	if g == nil {
		return false
	}
	it := c.find(g, k)
	return it != nil && it.created && it.txn == txn
}

// Committed records that a transaction, which wrote these items, is durable.
// It drops those of its tombstones that nothing needs any more.
func (c *Cache) Committed(txn uint64, items []*Item) {
	c.committed = txn
	for _, it := range items {
		if !it.Deleted || it.txn != txn {
			continue
		}
		g := c.groups[groupOf(it.Key)]
		if g.fills == 0 && g.knows(it.Key) {
			c.remove(g, it)
		}
	}
}

// Dirty reports whether a group has writes that are not yet durable.
func (c *Cache) Dirty(id GroupID) bool {
	g := c.groups[id]
	return g != nil && g.txn > c.committed
}

// markNew is the mark of a group that no commit and no other node has seen.
const markNew = math.MaxUint64

// AddNew declares that no segment has any item of a group, so that it is never
// loaded. The group is Marked at once.
func (c *Cache) AddNew(id GroupID) {
	g := c.use(id)
	g.whole, g.mark = true, markNew
}

// Mark sets a flag on a group, which takes effect when the transaction is durable.
// It lasts until Unmark, or until the group leaves the cache.
func (c *Cache) Mark(id GroupID, txn uint64) {
	g := c.use(id)
	if g.mark == 0 {
		g.mark = txn
	}
}

// Marked reports whether a group's flag is in effect.
func (c *Cache) Marked(id GroupID) bool {
	g := c.groups[id]
	return g != nil && g.mark != 0 && (g.mark == markNew || g.mark <= c.committed)
}

// Unmark clears a group's flag.
func (c *Cache) Unmark(id GroupID) {
	if g := c.groups[id]; g != nil {
		g.mark = 0
	}
}

// Drop forgets a group. It must be neither Dirty nor in use.
func (c *Cache) Drop(id GroupID) {
	if g := c.groups[id]; g != nil {
		c.drop(g)
	}
}

func (c *Cache) drop(g *group) {
	g.prev.next, g.next.prev = g.next, g.prev
	c.bytes -= g.bytes
	delete(c.groups, g.id)
}

// Trim brings the cache toward its limit, least recently used first. It gives up
// after passing 64 groups that cannot go, so that a call stays cheap.
func (c *Cache) Trim() {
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
func (c *Cache) worthPruning(g *group) bool {
	return g.keptAt != c.committed || g.bytes > g.kept+c.limit/8
}

// prune keeps only the uncommitted items of a group.
func (c *Cache) prune(g *group) {
	var clean []*Item
	c.probe.Key = format.Key{}
	g.items.ascend(&c.probe, func(it *Item) bool {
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
