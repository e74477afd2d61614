package check

import (
	"context"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A segmentCheck verifies every block of every segment, and records what is lost.
type segmentCheck struct {
	ctx      context.Context
	errs     *draft.FirstError
	draft    *draft.Draft
	findings *findings
	losses   *draft.Losses
}

// checkSegments verifies each segment. In the draft, it replaces a faulty one
// with what can be read of it, so that the rest of the check can go on.
func (c *segmentCheck) checkSegments() {
	c.losses.Stored = c.draft.Manifest()
	for seg := range c.losses.Stored.Segments() {
		if c.errs.Failed(c.ctx.Err()) {
			return
		}
		c.checkSegment(seg)
	}
}

func (c *segmentCheck) checkSegment(seg lsm.Segment) {
	bad, err := c.draft.Store.BadBlocks(seg)
	if err == nil {
		err = c.draft.Store.Verify(seg)
	}
	for _, b := range bad {
		if !b.Rebuildable && c.errs.StopIfUnread(b.Err, b.RebuildErr) {
			return
		}
	}
	if c.errs.StopIfUnread(err) {
		return
	}
	// Verify passes over lost parity, which only writing the segment again brings back.
	if slices.ContainsFunc(bad, func(b lsm.BadBlock) bool { return !b.Rebuildable }) {
		err = fmt.Errorf("segment %d has bad blocks that its parity cannot rebuild", seg.ID)
	}
	for _, b := range bad {
		p := atBlock(b.At, "segment block is bad, in segment %d: %v", seg.ID, b.Err)
		c.findings.found(p)
		if err == nil {
			c.findings.announce(p, "rebuild it from parity")
		}
	}
	if err != nil {
		c.salvage(seg, err)
	} else if len(bad) > 0 {
		c.findings.plan.rebuildable = append(c.findings.plan.rebuildable, seg)
	}
}

func (c *segmentCheck) salvage(seg lsm.Segment, cause error) {
	items, lost, err := c.draft.Store.Salvage(seg)
	if c.errs.Failed(err) {
		return
	}
	p := atBlock(seg.Extents[0].Start, "%v", cause)
	c.findings.found(p)
	c.findings.announce(p, "write what can be read of the segment to new blocks")
	for _, l := range lost {
		c.findings.found(atVolume("segment %d has lost its items from %s to %s; changes to them are undone", seg.ID, describeKey(l.First), describeKey(l.Last)).lost())
	}
	c.losses.Ranges = append(c.losses.Ranges, lost...)
	c.draft.State.DeleteSegment(seg)
	c.draft.Vacated.AddAll(seg.Extents)
	c.draft.Add(items, seg.Level, seg.Order)
}

var zoneNames = map[format.Zone]string{
	format.ZoneVolume: "the volume's settings", format.ZoneObject: "the archive's catalogue",
	format.ZoneOrphan: "the orphans", format.ZoneDeletedDir: "the deleted directories", format.ZoneDeleted: "the deletions",
	format.ZoneMeta: "the metadata index", format.ZoneData: "the data index", format.ZoneTrait: "the index of traits",
	format.ZoneObjectIndex: "the index of objects", format.ZoneTrashNames: "the index of deleted names",
}

// describeKey takes any bytes: the bound of a lost range need not be a whole key.
func describeKey(p []byte) string {
	var whole [format.KeySize]byte
	copy(whole[:], p)
	k, _ := format.ParseKey(whole[:]) // fails only on another length
	if k.Zone == format.ZoneInode {
		return fmt.Sprintf("inode %d", k.ID)
	}
	if name := zoneNames[k.Zone]; name != "" {
		return name
	}
	return "key " + k.String()
}
