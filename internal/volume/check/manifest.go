package check

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

func (c *checker) checkManifest() {
	var prev *lsm.Segment
	for seg := range c.version.Segments() {
		if !isScratch(seg) {
			c.checkNumber(atBlock(seg.Extents[0].Start, "segment"), uint64(seg.ID))
		}
		if next := &c.state.Commit.NextOrder; seg.Level == 0 && seg.Order >= *next {
			c.fault(stageCounters, atVolume("segment %d has order %d, but the next order is %d", seg.ID, seg.Order, *next),
				"raise the counter", func() { *next = max(*next, seg.Order+1) })
		}
		sameRun := prev != nil && prev.Level == seg.Level && (seg.Level > 0 || prev.Order == seg.Order)
		if sameRun && bytes.Compare(prev.Last, seg.First) >= 0 {
			c.fault(stageManifest, atVolume("segments %d and %d overlap in level %d", prev.ID, seg.ID, seg.Level),
				"move the level to level 0, to be merged again", func() { c.raiseLevels(seg.Level) })
		}
		prev = &seg
	}
	for id := range c.state.Members {
		if next := &c.state.Commit.NextMember; id >= *next {
			c.fault(stageCounters, atVolume("member %d is not below the next member number, %d", id, *next),
				"raise the counter", func() { *next = max(*next, id+1) })
		}
	}
}

// raiseLevels gives each segment down to a level a run of its own, in the order that reads use now.
func (c *checker) raiseLevels(level int) {
	for _, seg := range slices.Backward(slices.Collect(c.state.Version().Segments())) {
		if seg.Level <= level {
			seg.Level, seg.Order = 0, c.nextOrder()
			c.state.PutSegment(seg)
		}
	}
}

// checkNumber takes a problem whose fault names the kind of number.
func (c *checker) checkNumber(p Problem, n uint64) {
	next := c.state.Commit.NextNumber
	if n < next {
		return
	}
	p.Fault = fmt.Sprintf("%s number %d is not below the next number, %d", p.Fault, n, next)
	if n >= maxCounter {
		c.beyondRepair(p)
		return
	}
	c.fault(stageCounters, p, "raise the counter", func() { c.useNumber(n) })
}

func (c *checker) checkSeq(ino format.Ino, seq format.Seq) {
	if last := &c.state.Commit.LastSeq; seq > *last {
		c.fault(stageCounters, atInode(ino, "sequence number %d is above the volume's last, %d", seq, *last),
			"raise the counter", func() { *last = max(*last, seq) })
	}
}
