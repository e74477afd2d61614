package check

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// checksums is what the extents of one file record about their bytes.
type checksums struct {
	bad, unsettled uint64
	// present is set if any extent has checksums, or a condition.
	present bool
}

// A dataReader reads file data, for a check that has been asked to.
type dataReader struct {
	dev  blockdev.Device
	errs *draft.FirstError
	buf  []byte
}

// passes reports whether an extent with checksums has them on the device, at the first or the second try.
func (r *dataReader) passes(e *format.Extent, size uint64) bool {
	if r.buf == nil {
		r.buf = blockdev.Buffer(format.MaxChecksummed)
	}
	data := r.buf[:e.Count*blockdev.BlockSize]
	for range 2 {
		err := r.dev.ReadAt(data, e.At)
		if err == nil && e.AcceptsAll(data, size) || !blockdev.IsBadBlock(err) && r.errs.Failed(err) {
			return true
		}
	}
	return false
}

// addChecksums takes in an extent of the current file.
func (c *inodeCheck) addChecksums(k format.Key, e format.Extent) {
	t := &c.current
	switch e.Condition {
	case format.Bad:
		t.bad += e.Count
	case format.Unsettled:
		t.unsettled += e.Count
	}
	t.present = t.present || e.Condition != format.Sound || len(e.Checksums) > 0

	end := min(e.End(), draft.BlocksTo(t.Size))
	if c.data == nil || !t.exists || len(e.Checksums) == 0 || e.Condition == format.Bad || e.Start >= end || !c.draft.State.Region[format.Data].Contains(e.Blocks()) {
		return
	}
	parts := []format.Extent{e.Clip(0, end)}
	if t.MayDifferFromChecksums() && c.draft.Interrupted(t.Intent) && t.Intent.Overlaps(e.Start, end) {
		parts = []format.Extent{e.Clip(0, max(e.Start, t.Intent.Start)), e.Clip(min(end, t.Intent.End), end)}
	}
	for _, part := range parts {
		if part.Count > 0 && !c.data.passes(&part, t.Size) {
			p := atInode(t.ino, "its data fails its checksums between bytes %d and %d", part.Start*blockdev.BlockSize, part.End()*blockdev.BlockSize)
			c.findings.fault(stageChecksums, p, "mark it as damaged, so that a mount heals it if there is a copy", func() { c.fixer.MarkBad(k) })
			return
		}
	}
}

func (c *inodeCheck) checkChecksums(t *inodeTotals) {
	ino, bad, unsettled := t.ino, t.bad, t.unsettled
	if (t.present || t.Flags&format.FlagOverwritten != 0) && !c.draft.Super.Features.Has(format.FeatureDataChecksums) {
		// An older build would overwrite the blocks, and might keep their checksums.
		c.findings.fault(stageChecksums, atInode(ino, "it has checksums, but the volume lacks that feature"), "drop them", func() {
			c.fixer.DropChecksums(ino)
			c.fixer.Update(ino, func(in *format.Inode) { in.Flags &^= format.FlagOverwritten })
		})
		return
	}
	if bad != t.BadBlocks || unsettled != t.UnsettledBlocks {
		p := atInode(ino, "it counts %d bad and %d unsettled blocks, but its extents have %d and %d", t.BadBlocks, t.UnsettledBlocks, bad, unsettled)
		c.faultInode(stageCounts, p, "correct the counts", func(in *format.Inode) { in.BadBlocks, in.UnsettledBlocks = bad, unsettled })
	} else if bad > 0 {
		p := atInode(ino, "%s of its data on the device cannot be read; mount the volume, and run scoutctl scrub", plural(bad, "block"))
		p.Note = true
		c.findings.found(p)
	}
}
