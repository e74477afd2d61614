package lsm

import (
	"bytes"
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2/sstable"
)

// maxSteps is how many items cost about as much to pass as a seek does.
const maxSteps = 8

// errNeedsMerger sends a read to the merger, which alone can deal with damage.
var errNeedsMerger = errors.New("the segment has damage")

// A runCursor is a position in one run that is kept from read to read. It knows a gap,
// from start to key, in which the run has no item, and so answers for all of that gap
// with no work. It does not deal with damage: after any error it must be reset, and
// the read repeated by a merger.
type runCursor struct {
	run run
	seg *Segment // the segment that it has open
	it  sstable.Iterator

	start         []byte // empty if the cursor has no position
	startExcluded bool   // the gap excludes start itself
	key           []byte // nil if the gap has no end
	// onItem says that key is an item. Otherwise the run has not been read that far.
	onItem bool
	val    []byte
	kind   kind
}

func (c *runCursor) reset(r run) {
	c.close()
	*c = runCursor{run: r, start: c.start[:0]}
}

func (c *runCursor) close() {
	if c.it != nil {
		_ = c.it.Close() // Repeats an error that the last move has reported.
	}
	c.it, c.seg = nil, nil
}

// covers reports whether the gap, with the key that ends it, includes key.
func (c *runCursor) covers(key []byte) bool {
	order := bytes.Compare(c.start, key)
	return len(c.start) > 0 && (order < 0 || order == 0 && !c.startExcluded) && (c.key == nil || !less(c.key, key))
}

// within reports whether the cursor is on an item below hi.
func (c *runCursor) within(hi []byte) bool { return c.onItem && before(c.key, hi) }

// advanceTo moves to the first item at or above lo, if that is below hi. It steps
// there if lo is near, and otherwise starts a new gap at lo.
func (c *runCursor) advanceTo(s *Store, lo, hi []byte) error {
	for steps := 0; c.onItem && steps < maxSteps && less(c.key, lo) && commonPrefixLen(c.key, lo) >= nearBytes; steps++ {
		if err := c.step(); err != nil {
			return err
		}
	}
	if !c.covers(lo) {
		c.start = append(c.start[:0], lo...)
		c.startExcluded, c.key, c.onItem = false, c.start, false
	}
	return c.extend(s, hi)
}

// extend lengthens the gap until it ends in an item, or reaches hi.
func (c *runCursor) extend(s *Store, hi []byte) error {
	for !c.onItem && c.key != nil && before(c.key, hi) {
		switch seg, err := c.segmentFrom(c.key); {
		case err != nil:
			return err
		case seg == nil:
			c.key = nil
		case less(c.key, seg.First):
			c.key = seg.First
		default:
			if err := c.seek(s, seg); err != nil {
				return err
			}
		}
	}
	return nil
}

// segmentFrom is run.seek, but returns the open segment itself if that is the answer.
func (c *runCursor) segmentFrom(key []byte) (*Segment, error) {
	if c.seg != nil && !less(key, c.seg.First) && !less(c.seg.Last, key) {
		return c.seg, nil
	}
	return c.run.seek(key)
}

func (c *runCursor) seek(s *Store, seg *Segment) error {
	if seg.DamagedRanges > 0 {
		return errNeedsMerger
	}
	if seg != c.seg {
		c.close()
		t, err := s.cachedTable(seg)
		if err != nil {
			return err
		}
		c.it, err = t.reader.NewPointIter(context.Background(), sstable.IterOptions{FilterBlockSizeLimit: sstable.NeverUseFilterBlock})
		if err != nil {
			c.it = nil
			return err
		}
		c.seg = seg
	}
	if kv := c.it.SeekGE(c.key, 0); kv != nil {
		return c.setItem(kv.K.UserKey, kv.InPlaceValue(), kv.Kind())
	}
	return c.leaveSegment()
}

// step moves past the item that the cursor is on.
func (c *runCursor) step() error {
	c.start, c.startExcluded = append(c.start[:0], c.key...), true
	if kv := c.it.Next(); kv != nil {
		return c.setItem(kv.K.UserKey, kv.InPlaceValue(), kv.Kind())
	}
	return c.leaveSegment()
}

func (c *runCursor) setItem(key, val []byte, k kind) error {
	c.key, c.val, c.kind, c.onItem = key, val, k, true
	if k != kindLive && k != kindTombstone {
		return errNeedsMerger
	}
	return nil
}

func (c *runCursor) leaveSegment() error {
	c.key, c.onItem = successor(c.seg.Last), false
	return c.it.Error()
}
