package check

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (c *inodeCheck) addCut(value []byte) error {
	cut, err := format.ParseCut(value)
	if err == nil {
		c.now.cut = cut
	}
	return err
}

// storedLength returns how much of a file's size its copies would hold, unless its cut is unsound.
func (t *tally) storedLength() (length uint64, known bool) {
	if !t.IsCut() {
		return t.Size, true
	}
	sound := t.cut.Base != 0 && t.cut.Base == t.Base() && t.cut.Base < t.DataVersion && t.cut.Length <= t.Size
	return t.cut.Length, sound && t.Type() == format.Regular
}

// checkCut verifies that an inode's flag and its item agree.
func (c *inodeCheck) checkCut(t *tally) {
	ino := t.ino
	_, sound := t.storedLength()
	switch {
	case !t.exists || !t.IsCut():
		if t.cut.Base != 0 {
			c.fault(stageCounts, atInode(ino, "it has the record of a truncation, but is not flagged so"), "drop the record", func() { c.drop(format.CutKey(ino)) })
		}
	case !sound && t.offline == 0:
		c.faultInode(stageCounts, atInode(ino, "it relies on a copy from before a truncate, and the record of that is missing or wrong"),
			"have the agent archive it from the device", func(in *format.Inode) { c.endCut(ino, in) })
	case !sound:
		c.mendCut(t)
	case !c.vol.Super.Features.Has(format.FeatureCuts):
		c.found(atInode(ino, "it relies on a copy from before a truncate, but the volume lacks the feature %s; run scoutctl upgrade", format.FeatureCuts))
	}
}

// mendCut makes the cut again for a file with offline blocks. The extents show in which
// block it was. Only the size shows where in that block, unless the file has grown since.
func (c *inodeCheck) mendCut(t *tally) {
	ino, size := t.ino, t.Size
	cut := format.Cut{Base: t.Base(), Length: min(size, t.dataEnd*blockdev.BlockSize)}
	if last, ok := t.whole[cut.Base]; ok {
		cut.Length = min(cut.Length, last.End)
	}
	p := atInode(ino, "it relies on a copy from before a truncate, and the record of that is missing or wrong")
	if cut.Base == 0 || cut.Base >= t.DataVersion || cut.Length == 0 {
		c.faultInode(stageCounts, p, "forget the truncation", func(in *format.Inode) { c.endCut(ino, in) })
		return
	}
	c.fault(stageCounts, p.lost(), "make it again, and move the file to lost+found, since its last block may show bytes from past the cut", func() {
		c.put(format.CutKey(ino), cut.Encode())
		c.quarantine(ino)
	})
}

// endCut stops a file from relying on its base, and so from being released.
func (c *checker) endCut(ino format.Ino, in *format.Inode) {
	if !in.IsCut() {
		return
	}
	c.drop(format.CutKey(ino))
	if in.Arrived != 0 {
		c.drop(format.ArrivalKey(in.Arrived, ino))
	}
	in.Flags, in.Arrived = in.Flags&^format.FlagCut, 0
}
