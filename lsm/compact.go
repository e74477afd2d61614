package lsm

import (
	"context"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// maxCrossed is how many segments of the next level down one output should span.
	maxCrossed = 10
	// minClusterBytes is the least that is worth an output of its own.
	minClusterBytes = 256 << 10
	// maxSmallOutputs is how many outputs of a job may be smaller than that, because of what they would span.
	maxSmallOutputs = 16
)

// Compact merges the inputs of a job into new segments, which are durable only after the
// caller has flushed the device. After a failure it has freed all that it allocated.
//
// v tells it what lies beneath the job, and must be no older than the Version that the job
// was planned from. It is not used for a job whose Level is 0. If it is nil or cannot be read,
// the result is still right, but may have tombstones that hide nothing.
//
// The inputs must stay allocated until it returns, or else the result must be thrown
// away. A block that has been reused looks like a damaged one, so the outputs would
// record its keys as lost.
func (s *Store) Compact(ctx context.Context, j Job, v *Version, alloc Allocator) (Result, error) {
	c := compaction{
		merger: merger{store: s, lo: allKeys.first, compacting: true},
		job:    j, alloc: alloc, level: j.Level, beneath: newCoverage(j, v), crossing: newCrossing(j, v),
		limit: s.opts.SegmentBytes, from: allKeys.first,
	}
	if j.segmentBytes > 0 {
		c.limit = int(min(uint64(c.limit), j.segmentBytes))
	}
	defer c.close()
	if err := c.run(ctx); err != nil {
		c.abandon()
		return Result{}, fmt.Errorf("compact %d segments into level %d: %w", len(j.Inputs), j.Level, err)
	}
	return c.Result, nil
}

// compaction holds one output in memory, and a read window for each input run.
type compaction struct {
	merger
	Result

	job      Job
	alloc    Allocator
	limit    int // bytes in an output
	level    int // of the current output
	beneath  coverage
	crossing crossing

	out     *builder // nil until the current output has something in it
	from    []byte   // where the previous output's share of the keys ended
	crossed int      // segments of the next level that the current output has passed
	small   int      // outputs that have been ended early for what they would span
	// wideGap is a distance between keys at which the output ends, or 0 for none. It is
	// set from the range of a large segment nearby, and so costs a cut for each at most.
	wideGap float64
}

func (c *compaction) run(ctx context.Context) error {
	upper := NewVersion(c.job.Inputs).runs
	var lower []*Segment
	if last := len(upper) - 1; last > 0 && c.job.Level > 0 && upper[last].level == c.job.Level {
		upper, lower = upper[:last], upper[last].segments
	}
	err := c.start(upper)
	for n := 0; err == nil && (c.top() != nil || len(lower) > 0); n++ {
		if n%256 == 0 && ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if len(lower) > 0 && (c.top() == nil || !less(c.top().key, lower[0].First)) {
			err, lower = c.reach(lower[0], len(upper)), lower[1:]
		} else if err = c.copyItem(c.top()); err == nil {
			err = c.next()
		}
	}
	if err == nil {
		err = c.passSplit(nil)
	}
	if err == nil {
		err = c.finishOutput(nil)
	}
	return err
}

// reach deals with an input in the job's own level, once all keys below it are done. It is
// kept unread if the upper inputs have nothing within it, as is usual where keys are
// appended. A small one is merged all the same, so that it can join its neighbours. So is
// any that follows damage, which may cover it and then makes its items suspect.
func (c *compaction) reach(seg *Segment, rank int) error {
	touched := c.top() != nil && !less(seg.Last, c.top().key)
	large := seg.Size >= uint64(min(c.limit/4, minClusterBytes))
	if large {
		c.measureGapsBy(seg)
	}
	if touched || len(c.damage) > 0 || !large {
		return c.join(run{segments: []*Segment{seg}}, rank)
	}
	c.Kept = append(c.Kept, seg.ID)
	return c.finishOutput(seg.First)
}

// measureGapsBy takes a gap for wide if it is most of the range of a segment. That parts an
// input which bridges two clusters, and ends an output where a dense cluster does.
func (c *compaction) measureGapsBy(seg *Segment) { c.wideGap = distance(seg.First, seg.Last) * 3 / 4 }

func (c *compaction) copyItem(item *mergeCursor) error {
	if err := c.passSplit(item.key); err != nil {
		return err
	}
	crossed := c.crossing.advanceTo(item.key)
	c.crossed += crossed

	k, keep := c.outputKind(item)
	if c.out != nil && c.shouldFinishOutput(item, crossed) {
		if err := c.finishOutput(item.key); err != nil {
			return err
		}
	}
	if keep {
		c.builder().add(item.key, item.val, k)
	}
	return nil
}

// outputKind decides whether the newest item for a key is kept, and as what kind.
func (c *compaction) outputKind(item *mergeCursor) (k kind, keep bool) {
	if c.suspect(item) {
		return kindSuspect, item.kind != kindTombstone
	}
	if item.kind != kindTombstone {
		return item.kind, true
	}
	// A tombstone must stay while an older item may lie beneath it, which is unknown
	// for keys that go back to the level above. It must also stay within a damaged
	// range, where a key without it would read as lost and not as absent.
	return kindTombstone, c.level != c.job.Level || c.beneath.covers(item.key) || c.inDamage(item.key)
}

// shouldFinishOutput reports whether to end the output before the next item. Keys come
// in a few dense clusters, and an output that bridged two of them would later
// drag all that lies between them into its compaction, and be rewritten with every
// segment that is appended to the first.
func (c *compaction) shouldFinishOutput(item *mergeCursor, justCrossed int) bool {
	switch {
	case c.out.size+itemSize(item.key, item.val) > c.limit:
		c.measureGapsBy(&c.out.seg)
		return true
	case c.wideGap > 0 && distance(c.out.seg.Last, item.key) > c.wideGap:
		c.wideGap = 0
		return true
	case c.out.size >= min(c.limit/2, minClusterBytes):
		return justCrossed > 1 || c.crossed > maxCrossed || item.key[0] != c.out.seg.Last[0]
	case justCrossed > maxCrossed:
		c.small++
		return c.small <= maxSmallOutputs
	}
	return false
}

// passSplit switches to the level above if key, or the end if key is nil, is
// beyond the job's split.
func (c *compaction) passSplit(key []byte) error {
	split := c.job.split
	if split == nil || c.level != c.job.Level || key != nil && less(key, split) {
		return nil
	}
	err := c.finishOutput(split)
	c.level = c.job.Level - 1
	return err
}

func (c *compaction) builder() *builder {
	if c.out == nil {
		size := min(uint64(c.limit)/2, c.job.Blocks()*blockdev.PayloadSize)
		c.out, c.crossed = newBuilder(c.store.opts.blockBytes, int(size)), 0
	}
	return c.out
}

// finishOutput stores the current output, with the damaged ranges below end. A nil end
// means all of them.
func (c *compaction) finishOutput(end []byte) error {
	for _, r := range c.damageBelow(end) {
		c.builder().addDamage(r)
	}
	c.from = slices.Clone(end)
	out := c.out
	if out == nil {
		return nil
	}
	c.out = nil
	out.seg.Level, out.seg.Order = c.level, c.job.Order
	seg, err := c.store.writeSegment(out, c.alloc)
	if err == nil {
		c.Outputs = append(c.Outputs, seg)
	}
	return err
}

func (c *compaction) damageBelow(end []byte) []keyRange {
	share := keyRange{c.from, allKeys.last}
	if end != nil {
		share.last = predecessor(slices.Clone(end))
	}
	var ranges []keyRange
	for _, d := range c.damage {
		if r := (keyRange{maxKey(d.first, share.first), minKey(d.last, share.last)}); !less(r.last, r.first) {
			ranges = append(ranges, r)
		}
	}
	return union(ranges)
}

func (c *compaction) abandon() {
	if c.out != nil {
		_ = c.out.finish() // Only to stop its goroutine.
	}
	for _, seg := range c.Outputs {
		c.alloc.Free(seg.Extents)
	}
}
