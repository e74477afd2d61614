package check

import "github.com/scout-archive/scout/internal/volume/format"

// In ZoneReleaseOrder, only ClassReleasable must agree with the inodes. The rest is hints.

func (c *crossCheck) wantReleasable(ino format.Ino, in *format.Inode) {
	if k := format.ReleasableKey(in.ReleasableSeq, ino); in.ReleasableSeq != 0 && c.sums.want(k, digest{}) && !c.draft.Has(k) {
		c.findings.fault(stageIndexes, atInode(ino, "it is missing from the index of files that can be released"), "index it", func() { c.draft.Put(k, nil) })
	}
}

func (c *crossCheck) visitReleasable(k format.Key) {
	if k.ID != format.ClassReleasable || !c.sums.have(k, digest{}) {
		return
	}
	ino := format.Ino(k.B)
	if in, ok := c.draft.Inode(ino); !ok || in.ReleasableSeq == 0 || format.ReleasableKey(in.ReleasableSeq, ino) != k {
		c.findings.fault(stageIndexes, atInode(ino, "the index of files that can be released has a stray entry for it"), "drop the entry", func() { c.draft.Drop(k) })
	}
}
