package check

import "github.com/scout-archive/scout/internal/volume/format"

// checkProtection finds flags that no call could have set. Those on a symlink or a
// special file could never be cleared, and an older build would ignore the others.
func (c *inodeCheck) checkProtection(t *inodeTotals) {
	unprotect := func(in *format.Inode) { in.Flags &^= format.Protection }
	switch {
	case t.Flags&format.Protection == 0:
	case !t.Protectable():
		c.faultInode(stageCounts, atInode(t.ino, "it is a %s, but is flagged immutable or append-only", t.Type()), "clear the flags", unprotect)
	case !c.draft.Super.Features.Has(format.FeatureFileFlags):
		problem := atInode(t.ino, "it is flagged immutable or append-only, but the volume lacks that feature; scoutctl upgrade would keep the flags")
		c.faultInode(stageCounts, problem, "clear the flags", unprotect)
	}
}
