package lsm

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"github.com/cockroachdb/pebble/v2/sstable/block/blockkind"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"

	"github.com/scout-archive/scout/blockdev"
)

// ErrDamaged means that a key lies in a range whose items were lost with a bad
// block. Retrying does not help; writing or deleting the key does.
var ErrDamaged = errors.New("lost with a damaged metadata block")

// damage is a damaged range in one run. It hides the items of older runs, but
// not those of its own.
type damage struct {
	keyRange

	rank int
}

func (r keyRange) lostError() error {
	return fmt.Errorf("keys %x to %x: %w", r.first, r.last, ErrDamaged)
}

// suspect reports whether the item at c may have been replaced by one that was lost.
func (m *merger) suspect(c *mergeCursor) bool {
	return c.kind == kindSuspect || slices.ContainsFunc(m.damage, func(d damage) bool {
		return d.rank < c.rank && d.contains(c.key)
	})
}

func (m *merger) inDamage(key []byte) bool {
	return slices.ContainsFunc(m.damage, func(d damage) bool { return d.contains(key) })
}

// checkDamage fails if there is no answer for the current key, or for some key
// between the previous one and it.
func (m *merger) checkDamage() error {
	from, to, c := m.lo, m.hi, m.top()
	if m.key != nil {
		from = successor(m.key)
	}
	if c != nil {
		to = c.key
		if m.suspect(c) {
			to = successor(c.key)
		}
	}
	for _, d := range m.damage {
		if first := maxKey(from, d.first); before(first, to) && d.contains(first) {
			return d.lostError()
		}
	}
	return nil
}

// recordLoss records that the keys of r could not be read because of err. Only a
// compaction may do that, since only its inputs are sure not to have been reused, and
// only for a bad block, since any other failure may pass. Otherwise it returns err.
func (c *mergeCursor) recordLoss(r keyRange, err error) error {
	if !c.m.compacting || !blockdev.IsBadBlock(err) {
		return err
	}
	if !less(r.last, r.first) {
		c.m.damage = append(c.m.damage, damage{r, c.rank})
	}
	return nil
}

// salvage moves on to the next readable data block of the open segment, after
// a move towards the key from has failed with cause.
func (c *mergeCursor) salvage(from []byte, cause error) (found bool, err error) {
	seg := &c.table.file.seg
	if cause = segmentError(seg.ID, cause); !c.m.compacting || !blockdev.IsBadBlock(cause) {
		return false, cause
	}
	bounds, err := c.table.blockBounds(c.pool)
	if err != nil {
		return false, c.recordLoss(keyRange{from, seg.Last}, segmentError(seg.ID, err))
	}
	for _, last := range bounds {
		if less(last, from) || !less(last, seg.Last) {
			continue
		}
		if c.seek(successor(last)) {
			return true, c.recordLoss(keyRange{from, last}, cause)
		}
		if err := segmentError(seg.ID, c.it.Error()); err != nil && !blockdev.IsBadBlock(err) {
			return false, err
		}
	}
	return false, c.recordLoss(keyRange{from, seg.Last}, cause)
}

// blockBounds returns a key for each data block: none in the block is above it,
// and all in the next block are.
func (t *table) blockBounds(pool *block.BufferPool) ([][]byte, error) {
	layout, err := t.reader.Layout()
	if err != nil {
		return nil, err
	}
	var bounds [][]byte
	for _, handle := range layout.Index {
		index, err := t.reader.BlockReader().Read(context.Background(), block.ReadEnv{BufferPool: pool},
			nil, handle, blockkind.Index, colblk.InitIndexBlockMetadata)
		if err != nil {
			return nil, err
		}
		var it colblk.IndexIter
		err = it.InitHandle(sstable.DefaultComparer, index, sstable.NoTransforms)
		for ok := err == nil && it.First(); ok; ok = it.Next() {
			bounds = append(bounds, bytes.Clone(it.Separator()))
		}
		if err := errors.Join(err, it.Close()); err != nil {
			return nil, err
		}
	}
	return bounds, nil
}
