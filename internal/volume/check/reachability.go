package check

import (
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxCachedDirs bounds the directories that a check remembers from walks towards the
// root.
const maxCachedDirs = 1 << 18

// checkReachable verifies an inode's link count, and that it can be reached from the
// root.
func (c *inodeCheck) checkReachable(t *inodeTotals) {
	ino, isDir := t.ino, t.Type() == format.Directory
	named := t.links > 0 || ino == format.RootIno
	if !named && (t.hasEntries || t.Flags&format.FlagFreeing == 0 && (t.Nlink > 0 || t.MetaSeq != 0)) {
		c.findings.fault(stageReachability, atInode(ino, "the %s is in no directory", t.Type()), "move it to lost+found", func() { c.fixer.MoveToLostAndFound(ino, "") })
		return
	}
	want := t.links
	if isDir && named {
		want = 2 + t.subdirs
		c.checkAncestors(ino, t.firstLink)
	}
	if t.Nlink != want {
		c.faultInode(stageCounts, atInode(ino, "its link count is %d, and should be %d", t.Nlink, want), "correct it",
			func(in *format.Inode) { in.Nlink = want })
	}
	if wrong := t.Flags & wrongFlags(t, named); wrong != 0 {
		c.faultInode(stageCounts, atInode(ino, "it has flags %#x, which do not fit its type or its names", wrong), "clear them",
			func(in *format.Inode) { in.Flags &^= wrong })
	}
	if named != (t.MetaSeq != 0) || (named && t.Type() == format.Regular) != (t.DataSeq != 0) {
		c.findings.fault(stageIndexes, atInode(ino, "its sequence numbers do not fit its type or its names"), "index it again", func() { c.fixer.Reindex(ino) })
	}
}

func wrongFlags(t *inodeTotals, named bool) (flags format.InodeFlags) {
	if named {
		flags = format.FlagDeleted | format.FlagFreeing
	}
	if t.Type() != format.Regular {
		flags |= format.FlagTruncating
	}
	return flags
}

// checkAncestors follows a directory's parents until it meets one that has been
// followed before. A chain of parents that ends short of the root is reported for the
// directory where it ends, so only a loop is reported here.
func (c *inodeCheck) checkAncestors(dir format.Ino, l draft.Link) {
	if len(c.followed) > maxCachedDirs {
		clear(c.followed)
	}
	dirs := map[format.Ino]bool{}
	for ok := true; ok && dir != format.RootIno && !c.followed[dir]; {
		dirs[dir], c.followed[dir] = true, true
		if dirs[l.Dir] {
			c.findings.fault(stageReachability, atInode(dir, "the directory is in a loop, cut off from the root"), "move it to lost+found",
				func() { c.fixer.MoveToLostAndFound(dir, "") })
			return
		}
		if dir = l.Dir; !c.followed[dir] && dir != format.RootIno {
			l, ok = c.draft.FirstLink(dir)
		}
	}
}

// checkDeletion verifies that a record of deletion is of an inode with no name, and
// that its path can still be built.
func (c *inodeCheck) checkDeletion(k format.Key, value []byte) error {
	d, err := format.ParseDeletion(value)
	if err != nil {
		return err
	}
	ino := format.Ino(k.A)
	c.counters.checkNumber(Problem{Ino: ino, Fault: "deleted inode"}, k.A)
	if in, ok := c.draft.Inode(ino); ok && in.Nlink > 0 {
		c.findings.fault(stageIndexes, atInode(ino, "it has a name, and also a record of its deletion"), "drop the record", func() {
			c.draft.Drop(k)
			c.draft.Drop(format.DeletedDirKey(ino))
			c.fixer.Reindex(ino)
		})
	} else if !c.followed[d.Parent] && d.Parent != format.RootIno && !c.draft.Has(format.DeletedDirKey(d.Parent)) && !c.draft.Has(draft.InodeKey(d.Parent)) {
		p := atInode(ino, "it was deleted from directory %d, which neither exists nor has a grave", d.Parent)
		c.findings.fault(stageDeletions, p, "record it as deleted from the root", func() {
			d.Parent = format.RootIno
			c.draft.Put(k, d.Encode())
		})
	}
	return nil
}
