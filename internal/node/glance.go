package node

import (
	"context"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Glance returns an item's value at some moment of the call, or nil, and keeps
// no lock. An operation may call it whatever locks it holds, if no one waits for
// another lock while holding the item's.
func (n *Node) Glance(ctx context.Context, k format.Key) ([]byte, error) {
	if value, ok := n.cached(k); ok {
		return value, nil
	}
	var value []byte
	err := n.Do(ctx, Reading, func(tx *Tx) (err error) {
		value, _, err = tx.Get(k)
		return err
	})
	return value, err
}

// cached needs no lock, because items leave the cache before their lock leaves the node.
func (n *Node) cached(k format.Key) (value []byte, known bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	g := n.cache.groups[groupOf(k)]
	if g == nil {
		return nil, false
	}
	if it := n.cache.find(g, k); it != nil {
		return it.value, true
	}
	return nil, g.knows(k)
}
