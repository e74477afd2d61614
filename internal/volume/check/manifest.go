package check

import (
	"bytes"
	"slices"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A manifestCheck verifies that the segments of each run do not overlap, that the numbers
// of segments and members are below their counters, and the index of the leader's tree.
type manifestCheck struct {
	draft    *draft.Draft
	findings *findings
	counters *counterCheck
}

func (c *manifestCheck) checkManifest() {
	var prev *lsm.Segment
	for seg := range c.draft.Version.Segments() {
		if !draft.IsScratch(seg) && seg.ID < format.FirstFoldID {
			c.counters.checkNumber(atBlock(seg.Extents[0].Start, "segment"), uint64(seg.ID))
		}
		if next := &c.draft.State.Commit.NextOrder; seg.Level == 0 && seg.Order >= *next {
			c.findings.fault(stageCounters, atVolume("segment %d has order %d, but the next order is %d", seg.ID, seg.Order, *next),
				"raise the counter", func() { *next = max(*next, seg.Order+1) })
		}
		sameRun := prev != nil && prev.Level == seg.Level && (seg.Level > 0 || prev.Order == seg.Order)
		if sameRun && bytes.Compare(prev.Last, seg.First) >= 0 {
			c.findings.fault(stageManifest, atVolume("segments %d and %d overlap in level %d", prev.ID, seg.ID, seg.Level),
				"move the level to level 0, to be merged again", func() { c.raiseLevels(seg.Level) })
		}
		prev = &seg
	}
	for id := range c.draft.State.Members {
		if next := &c.draft.State.Commit.NextMember; id >= *next {
			c.findings.fault(stageCounters, atVolume("member %d is not below the next member number, %d", id, *next),
				"raise the counter", func() { *next = max(*next, id+1) })
		}
	}
}

// checkIndex comes after the overlaps in the order of repair, because no index can be built over them.
func (c *manifestCheck) checkIndex() {
	state := c.draft.State
	if state.IndexAgrees() || c.draft.TreeFailed() {
		return
	}
	p := atVolume("the totals or the index in the leader's tree disagree with its other records")
	if c.draft.Super.Features.Has(format.FeatureIndexedTree) {
		c.findings.fault(stageTreeIndex, p, "build them again", state.BuildIndex)
	} else {
		c.findings.beyondRepair(p)
	}
}

// raiseLevels gives each segment down to a level a run of its own, in the order that reads use now.
func (c *manifestCheck) raiseLevels(level int) {
	for _, seg := range slices.Backward(slices.Collect(c.draft.Manifest().Segments())) {
		if seg.Level <= level {
			c.draft.State.DeleteSegment(seg)
			seg.Level, seg.Order = 0, c.draft.NextOrder()
			c.draft.State.PutSegment(seg)
		}
	}
}
