package itemcache

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	// firstFill is enough for all the items of most inodes, which are read at first touch.
	firstFill = 32
	// scanFill is the most items that one Scan loads, or passes over.
	scanFill = 512
)

// A Loader reads up to limit committed items from the start of a span, and returns
// the part of the span that they cover. It is called with the owner's
// mutex held, and may release that until it returns.
type Loader func(ctx context.Context, want Span, limit int) ([]*Item, Span, error)

// Get returns an item's value, which must not be changed. The caller holds the item's lock.
func (c *Cache) Get(ctx context.Context, k format.Key) ([]byte, bool, error) {
	defer c.Trim()
	g := c.use(groupOf(k))
	if !g.whole && g.known == nil && g.items.empty() {
		// Damage to a neighbour must not hide this item, so it is tried alone next.
		err := c.fill(ctx, g, Span{k.StartOfID(), k.EndOfID()}, firstFill)
		if err != nil && !errors.Is(err, lsm.ErrDamaged) && !errors.Is(err, blockdev.ErrMismatch) {
			return nil, false, err
		}
	}
	it := c.find(g, k)
	if it == nil && !g.knows(k) {
		if err := c.fill(ctx, g, Span{k, k}, 1); err != nil {
			return nil, false, err
		}
		it = c.find(g, k)
	}
	if it == nil || it.Deleted {
		return nil, false, nil
	}
	return it.Value, true, nil
}

// Peek is Get without a load. If the cache knows the answer, value is the item's, or nil if it is absent.
func (c *Cache) Peek(k format.Key) (value []byte, known bool) {
	g := c.groups[groupOf(k)]
	if g == nil {
		return nil, false
	}
	if it := c.find(g, k); it != nil {
		return it.Value, true
	}
	return nil, g.knows(k)
}

// Scan appends the first live items of a span to out, up to its capacity. The span
// lies under one lock, which the caller holds. Scan returns the last key that it
// has accounted for: the caller goes on from the next.
func (c *Cache) Scan(ctx context.Context, s Span, out []Item) ([]Item, format.Key, error) {
	defer c.Trim()
	g := c.use(groupOf(s.Lo))
	if !g.knows(s.Lo) {
		if err := c.fill(ctx, g, s, scanFill); err != nil {
			return nil, s.Lo, err
		}
	}
	if end, _ := g.knownTo(s.Lo); end.Less(s.Hi) {
		s.Hi = end
	}
	c.probe.Key = s.Lo
	seen := 0
	g.items.ascend(&c.probe, func(it *Item) bool {
		if s.Hi.Less(it.Key) {
			return false
		}
		if !it.Deleted {
			out = append(out, *it)
		}
		seen++
		if len(out) == cap(out) || seen == scanFill {
			s.Hi = it.Key
			return false
		}
		return true
	})
	return out, s.Hi, nil
}

// fill loads the start of a span into the cache. Other calls may run during the load.
func (c *Cache) fill(ctx context.Context, g *group, want Span, limit int) error {
	g.fills++
	items, got, err := c.load(ctx, want, limit)
	g.fills--
	if err == nil {
		c.merge(g, got, items)
	}
	return err
}
