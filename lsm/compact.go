package lsm

import (
	"context"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// maxCrossed is how many segments of the levels beneath one output should span.
	maxCrossed = 10
	// minClusterBytes is the least that is worth an output of its own.
	minClusterBytes = 256 << 10
)

// Compact merges the inputs of a job from Plan into new segments, which are durable
// only after the caller has flushed the device. There are none if no item is left.
// After a failure it has freed all that it allocated.
//
// The inputs must stay allocated until it returns, or else the result must be thrown
// away. A block that has been reused looks like a damaged one, so the outputs would
// record its keys as lost.
func (s *Store) Compact(ctx context.Context, j Job, alloc Allocator) ([]Segment, error) {
	c := compaction{
		merger: merger{store: s, lo: allKeys.first, compacting: true},
		job:    j, alloc: alloc, level: j.Level, beneath: j.beneath,
		limit: s.opts.SegmentBytes, from: allKeys.first,
	}
	if j.segmentBytes > 0 {
		c.limit = int(min(uint64(c.limit), j.segmentBytes))
	}
	defer c.close()
	if err := c.run(ctx); err != nil {
		c.abandon()
		return nil, fmt.Errorf("compact %d segments into level %d: %w", len(j.Inputs), j.Level, err)
	}
	return c.outputs, nil
}

// compaction holds one output in memory, and a read window for each input run.
type compaction struct {
	merger

	job     Job
	alloc   Allocator
	limit   int        // bytes in an output
	level   int        // of the current output
	beneath []keyRange // those of the job that end at or above the current key

	out     *builder // nil until the current output has something in it
	from    []byte   // where the previous output's share of the keys ended
	crossed int      // ranges beneath that the current output has passed
	outputs []Segment
}

func (c *compaction) run(ctx context.Context) error {
	err := c.start(NewVersion(c.job.Inputs).runs)
	for n := 0; err == nil && c.top() != nil; n++ {
		if n%256 == 0 && ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err = c.copyItem(c.top()); err == nil {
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

func (c *compaction) copyItem(item *mergeCursor) error {
	if err := c.passSplit(item.key); err != nil {
		return err
	}
	crossed := 0
	for ; len(c.beneath) > 0 && less(c.beneath[0].last, item.key); crossed++ {
		c.beneath = c.beneath[1:]
	}
	c.crossed += crossed

	k, keep := c.outputKind(item)
	if c.out != nil && c.shouldFinishOutput(itemSize(item.key, item.val), crossed) {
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
	return kindTombstone, c.level != c.job.Level ||
		len(c.beneath) > 0 && c.beneath[0].contains(item.key) || c.inDamage(item.key)
}

// shouldFinishOutput reports whether to end the output before the next item. Keys come
// in a few dense clusters, and an output that bridged two of them would later
// drag all that lies between them into its compaction.
func (c *compaction) shouldFinishOutput(itemSize, justCrossed int) bool {
	if c.out.size+itemSize > c.limit {
		return true
	}
	return c.out.size >= min(c.limit/2, minClusterBytes) && (justCrossed > 1 || c.crossed > maxCrossed)
}

// passSplit switches to the level above if key, or the end if key is nil, is
// beyond the job's split.
func (c *compaction) passSplit(key []byte) error {
	split := c.job.split
	if split == nil || c.level != c.job.Level || key != nil && less(key, split) {
		return nil
	}
	err := c.finishOutput(split)
	c.level, c.beneath = c.job.Level-1, nil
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
		c.outputs = append(c.outputs, seg)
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
	for _, seg := range c.outputs {
		c.alloc.Free(seg.Extents)
	}
}
