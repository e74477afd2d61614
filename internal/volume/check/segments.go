package check

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// checkSegments verifies each segment. In the draft, it replaces a faulty one
// with what can be read of it, so that the rest of the check can go on.
func (c *checker) checkSegments() {
	for id, seg := range c.state.Segments {
		if id != seg.ID {
			c.beyondRepair(atBlock(seg.Extents[0].Start, "segment %d is listed as segment %d", seg.ID, id))
		}
	}
	c.stored = c.state.Version()
	for seg := range c.stored.Segments() {
		if c.failed(c.ctx.Err()) {
			return
		}
		c.checkSegment(seg)
	}
}

func (c *checker) checkSegment(seg lsm.Segment) {
	bad, err := c.store.BadBlocks(seg)
	if err == nil {
		err = c.store.Verify(seg)
	}
	for _, b := range bad {
		if !b.Rebuildable && c.unread(b.Err, b.RebuildErr) {
			return
		}
	}
	if c.unread(err) {
		return
	}
	// Verify passes over lost parity, which only writing the segment again brings back.
	if slices.ContainsFunc(bad, func(b lsm.BadBlock) bool { return !b.Rebuildable }) {
		err = fmt.Errorf("segment %d has bad blocks that its parity cannot rebuild", seg.ID)
	}
	for _, b := range bad {
		p := atBlock(b.At, "segment block is bad, in segment %d: %v", seg.ID, b.Err)
		c.found(p)
		if err == nil {
			c.announce(p, "rebuild it from parity")
		}
	}
	if err != nil {
		c.salvage(seg, err)
	} else if len(bad) > 0 {
		c.rebuildable = append(c.rebuildable, seg)
	}
}

func (c *checker) salvage(seg lsm.Segment, cause error) {
	items, lost, err := c.store.Salvage(seg)
	if c.failed(err) {
		return
	}
	p := atBlock(seg.Extents[0].Start, "%v", cause)
	c.found(p)
	c.announce(p, "write what can be read of the segment to new blocks")
	for _, l := range lost {
		c.found(atVolume("segment %d has lost its items from %s to %s; changes to them are undone", seg.ID, describeKey(l.First), describeKey(l.Last)).lost())
	}
	c.lost = append(c.lost, lost...)
	c.state.DeleteSegment(seg.ID)
	c.vacated.AddAll(seg.Extents)
	c.addToDraft(items, seg.Level, seg.Order)
}

var zoneNames = map[format.Zone]string{
	format.ZoneVolume: "the volume's settings", format.ZoneObject: "the archive's catalogue",
	format.ZoneOrphan: "the orphans", format.ZoneGrave: "the deleted directories", format.ZoneDeleted: "the deletions",
	format.ZoneMeta: "the metadata index", format.ZoneData: "the data index", format.ZoneTrait: "the index of traits",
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

// touchesLoss reports whether items from first to last may have been lost.
func (c *checker) touchesLoss(first, last format.Key) bool {
	return slices.ContainsFunc(c.lost, func(l lsm.LostRange) bool {
		return bytes.Compare(l.First, last.Bytes()) <= 0 && bytes.Compare(first.Bytes(), l.Last) <= 0
	})
}

// doubtful reports whether the draft has an item only because a newer one may have been lost.
func (c *checker) doubtful(k format.Key) bool {
	if !c.touchesLoss(k, k) {
		return false
	}
	_, ok, err := c.store.Get(c.stored, k.Bytes())
	c.unread(err)
	return err != nil || !ok
}
