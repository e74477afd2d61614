package node

import (
	"testing"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A prune visits every item of its group, so it must not run again for each one that is added.
func TestAGroupOfUncommittedItemsIsSeldomPruned(t *testing.T) {
	var c cache
	c.init(100 * itemCost * 8)
	const ino = format.Ino(7)
	prunes := 0
	for i := range uint64(4000) {
		c.write(write{key: ino.Key(format.TypeBackref, 1, i)}, 1)
		g, k := c.use(groupOf(ino.Key(0, 0, 0))), ino.Key(format.TypeInode, 0, 0)
		c.learn(g, span{k, k})
		c.trim()
		if !g.knows(k) {
			prunes++
		}
	}
	if prunes == 0 || prunes > 40 {
		t.Errorf("4000 writes took %d prunes", prunes)
	}
	c.committed = 1
	c.write(write{key: ino.Key(format.TypeInode, 0, 0)}, 2)
	c.trim()
	if c.bytes > c.limit {
		t.Errorf("after a commit the cache keeps %d bytes, with a limit of %d", c.bytes, c.limit)
	}
}
