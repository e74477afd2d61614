package node

import (
	"bytes"
	"context"
	"errors"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	// firstFill is enough for all the items of most inodes, which are read at first touch.
	firstFill = 32
	scanFill  = 512
	fillBytes = 256 << 10
	scanBatch = 128
)

// get returns an item under a lock that the caller holds.
func (n *Node) get(ctx context.Context, k format.Key) ([]byte, bool, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	defer n.cache.trim()
	g := n.cache.use(groupOf(k))
	if !g.whole && g.known == nil && g.items.empty() {
		// Damage to a neighbour must not hide this item, so it is tried alone next.
		err := n.fill(ctx, g, span{k.StartOfID(), k.EndOfID()}, firstFill)
		if err != nil && !errors.Is(err, lsm.ErrDamaged) && !errors.Is(err, blockdev.ErrMismatch) {
			return nil, false, err
		}
	}
	it := n.cache.find(g, k)
	if it == nil && !g.knows(k) {
		if err := n.fill(ctx, g, span{k, k}, 1); err != nil {
			return nil, false, err
		}
		it = n.cache.find(g, k)
	}
	if it == nil || it.dead {
		return nil, false, nil
	}
	return it.value, true, nil
}

// scan appends the first live items of a span, which lies under one lock that
// the caller holds. It returns the last key that it has accounted for.
func (n *Node) scan(ctx context.Context, s span, out []item) ([]item, format.Key, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	defer n.cache.trim()
	g := n.cache.use(groupOf(s.lo))
	if !g.knows(s.lo) {
		if err := n.fill(ctx, g, s, scanFill); err != nil {
			return nil, s.lo, err
		}
	}
	if end, _ := g.knownTo(s.lo); end.Less(s.hi) {
		s.hi = end
	}
	n.cache.probe.key = s.lo
	seen := 0
	g.items.ascend(&n.cache.probe, func(it *item) bool {
		if s.hi.Less(it.key) {
			return false
		}
		if !it.dead {
			out = append(out, *it)
		}
		seen++
		if len(out) == cap(out) || seen == scanFill {
			s.hi = it.key
			return false
		}
		return true
	})
	return out, s.hi, nil
}

// fill reads the start of a span from the segments into the cache. It lets go of n.mu meanwhile.
func (n *Node) fill(ctx context.Context, g *group, want span, limit int) error {
	var items []*item
	var got span
	g.fills++
	n.mu.Unlock()
	err := n.read(ctx, n.latest, func(snap Snapshot) (err error) {
		items, got, err = load(snap, want, limit)
		return err
	})
	n.mu.Lock()
	g.fills--
	if err == nil {
		n.cache.fill(g, got, items)
	}
	return err
}

func load(snap Snapshot, s span, limit int) (items []*item, got span, err error) {
	if s.lo == s.hi {
		value, ok, err := snap.Get(s.lo)
		if ok {
			items = append(items, &item{key: s.lo, value: value})
		}
		return items, s, err
	}
	size := 0
	err = snap.Scan(s.lo, s.hi, func(k format.Key, value []byte) (bool, error) {
		items, size = append(items, &item{key: k, value: bytes.Clone(value)}), size+len(value)
		full := len(items) == limit || size > fillBytes
		if full {
			s.hi = k
		}
		return !full, nil
	})
	if err != nil && len(items) > 0 {
		// Keep what came before the failure. A reader that gets that far meets it again.
		s.hi, err = items[len(items)-1].key, nil
	}
	return items, s, err
}
