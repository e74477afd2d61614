package lsm

import (
	"context"

	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
)

// A mergeCursor walks the items of one run for a merger, opening the run's segments as
// it reaches them.
type mergeCursor struct {
	m    *merger
	run  run
	rank int      // of the run; lower is newer
	last *Segment // the latest that it has opened, or nil

	table *table
	it    sstable.Iterator  // nil between segments
	pool  *block.BufferPool // a compaction's memory for blocks

	// The current item, valid until the next move. At the end, key is nil.
	key, val []byte
	kind     kind
}

// seek moves to the first item of the open segment at or above key.
func (c *mergeCursor) seek(key []byte) bool {
	kv := c.it.SeekGE(key, 0)
	if kv != nil {
		c.key, c.val, c.kind = kv.K.UserKey, kv.InPlaceValue(), kv.Kind()
	}
	return kv != nil
}

// next moves past the current item, whose key the merger has copied.
func (c *mergeCursor) next() error {
	if kv := c.it.Next(); kv != nil {
		c.key, c.val, c.kind = kv.K.UserKey, kv.InPlaceValue(), kv.Kind()
		return nil
	}
	if err := c.it.Error(); err != nil {
		if found, err := c.salvage(successor(c.m.key), err); found || err != nil {
			return err
		}
	}
	return c.nextSegment()
}

// nextSegment moves to the first item in the segments not yet opened.
func (c *mergeCursor) nextSegment() error {
	for {
		from := c.m.lo
		if c.last != nil {
			from = successor(c.last.Last)
		}
		if !before(from, c.m.hi) {
			break
		}
		seg, err := c.run.seek(from)
		if err != nil {
			return err
		}
		if seg == nil || !before(seg.First, c.m.hi) {
			break
		}
		c.last = seg
		if found, err := c.start(seg); found || err != nil {
			return err
		}
	}
	c.close()
	return nil
}

// start opens seg and moves to its first item within the merger's bounds.
func (c *mergeCursor) start(seg *Segment) (found bool, err error) {
	c.close()
	if err := c.open(seg); err != nil {
		return false, c.recordLoss(seg.keys(), err)
	}
	for _, r := range c.table.damage {
		c.m.damage = append(c.m.damage, damage{r, c.rank})
	}
	from := maxKey(c.m.lo, seg.First)
	if c.seek(from) {
		return true, nil
	}
	if err := c.it.Error(); err != nil {
		return c.salvage(from, err)
	}
	return false, nil
}

func (c *mergeCursor) open(seg *Segment) (err error) {
	o := sstable.IterOptions{Upper: c.m.hi, FilterBlockSizeLimit: sstable.NeverUseFilterBlock}
	if c.m.compacting {
		c.pool = &block.BufferPool{}
		c.pool.Init(4)
		o.Env.Block.BufferPool = c.pool
		c.table, err = c.m.store.privateTable(seg)
	} else {
		c.table, err = c.m.store.cachedTable(seg)
	}
	if err != nil {
		return err
	}
	c.it, err = c.table.reader.NewPointIter(context.Background(), o)
	return segmentError(seg.ID, err)
}

func (c *mergeCursor) close() {
	if c.it != nil {
		_ = c.it.Close() // Repeats an error that the last move has dealt with.
	}
	if c.pool != nil {
		c.pool.Release()
	}
	c.it, c.pool, c.key, c.val = nil, nil, nil, nil
}
