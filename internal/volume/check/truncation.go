package check

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (c *inodeCheck) addTruncation(value []byte) error {
	truncation, err := format.ParseTruncation(value)
	if err == nil {
		c.current.truncation = truncation
	}
	return err
}

// storedLength returns how much of a file's size its copies would hold. That is
// unknown if the record of its truncation is unsound.
func (t *inodeTotals) storedLength() (length uint64, known bool) {
	if !t.HasTruncation() {
		return t.Size, true
	}
	sound := t.truncation.Base != 0 && t.truncation.Base == t.Base() && t.truncation.Base < t.DataVersion && t.truncation.Length <= t.Size
	return t.truncation.Length, sound && t.Type() == format.Regular
}

// checkTruncation verifies that an inode's flag and its item agree.
func (c *inodeCheck) checkTruncation(t *inodeTotals) {
	ino := t.ino
	_, sound := t.storedLength()
	switch {
	case !t.exists || !t.HasTruncation():
		if t.truncation.Base != 0 {
			c.findings.fault(stageCounts, atInode(ino, "it has the record of a truncation, but is not flagged so"), "drop the record", func() { c.draft.Drop(format.TruncationKey(ino)) })
		}
	case !sound && t.offline == 0:
		c.faultInode(stageCounts, atInode(ino, "it relies on a copy from before a truncate, and the record of that is missing or wrong"),
			"have the agent archive it from the device", func(in *format.Inode) { c.fixer.EndTruncation(ino, in) })
	case !sound:
		c.repairTruncation(t)
	case !c.draft.Super.Features.Has(format.FeatureOfflineTruncate):
		c.findings.found(atInode(ino, "it relies on a copy from before a truncate, but the volume lacks the feature %s; run scoutctl upgrade", format.FeatureOfflineTruncate))
	}
}

// repairTruncation writes the record of a truncation again, for a file with offline
// blocks. The extents show in which block the file was truncated. Only the size shows
// where in that block, and not even that if the file has grown since.
func (c *inodeCheck) repairTruncation(t *inodeTotals) {
	ino, size := t.ino, t.Size
	truncation := format.Truncation{Base: t.Base(), Length: min(size, t.dataEnd*blockdev.BlockSize)}
	if last, ok := t.whole[truncation.Base]; ok {
		truncation.Length = min(truncation.Length, last.End)
	}
	p := atInode(ino, "it relies on a copy from before a truncate, and the record of that is missing or wrong")
	if truncation.Base == 0 || truncation.Base >= t.DataVersion || truncation.Length == 0 {
		c.faultInode(stageCounts, p, "forget the truncation", func(in *format.Inode) { c.fixer.EndTruncation(ino, in) })
		return
	}
	c.findings.fault(stageCounts, p.lost(), "make it again, and move the file to lost+found, since its last block may show bytes from past the cut", func() {
		c.draft.Put(format.TruncationKey(ino), truncation.Encode())
		c.fixer.Quarantine(ino)
	})
}
