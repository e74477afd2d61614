package itemcache

import (
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A prune visits every item of its group, so it must not run again for each one that is added.
func TestAGroupOfUncommittedItemsIsSeldomPruned(t *testing.T) {
	c := New(100*itemCost*8, nil)
	const ino = format.Ino(7)
	prunes := 0
	for i := range uint64(4000) {
		c.Write(ino.Key(format.TypeBackref, 1, i), nil, false, 1)
		g, k := c.use(groupOf(ino.Key(0, 0, 0))), ino.Key(format.TypeInode, 0, 0)
		c.markKnown(g, Span{k, k})
		c.Trim()
		if !g.knows(k) {
			prunes++
		}
	}
	if prunes == 0 || prunes > 40 {
		t.Errorf("4000 writes took %d prunes", prunes)
	}
	c.committed = 1
	c.Write(ino.Key(format.TypeInode, 0, 0), nil, false, 2)
	c.Trim()
	if c.bytes > c.limit {
		t.Errorf("after a commit the cache keeps %d bytes, with a limit of %d", c.bytes, c.limit)
	}
}
