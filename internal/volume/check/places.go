package check

import (
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxPlaced bounds the memory of directories that are known to lead to the root.
const maxPlaced = 1 << 18

// checkPlace verifies an inode's link count, and that it can be reached.
func (c *inodeCheck) checkPlace(t *tally) {
	ino, isDir := t.ino, t.Type() == format.Directory
	named := t.links > 0 || ino == format.RootIno
	if !named && (t.hasEntries || t.Flags&format.FlagFreeing == 0 && (t.Nlink > 0 || t.MetaSeq != 0)) {
		c.fault(stagePlaces, atInode(ino, "the %s is in no directory", t.Type()), "move it to lost+found", func() { c.adopt(ino, "") })
		return
	}
	want := t.links
	if isDir && named {
		want = 2 + t.subdirs
		c.checkWayUp(ino, t.firstLink)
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
		c.fault(stageIndexes, atInode(ino, "its sequence numbers do not fit its type or its names"), "index it again", func() { c.reindex(ino) })
	}
}

func wrongFlags(t *tally, named bool) (flags format.InodeFlags) {
	if named {
		flags = format.FlagDeleted | format.FlagFreeing
	}
	if t.Type() != format.Regular {
		flags |= format.FlagTruncating
	}
	return flags
}

// checkWayUp follows a directory's parents until it meets one that has been
// followed before. A way that ends short of the root is reported where it ends,
// so only a loop is reported here.
func (c *inodeCheck) checkWayUp(dir format.Ino, l link) {
	if len(c.placed) > maxPlaced {
		clear(c.placed)
	}
	way := map[format.Ino]bool{}
	for ok := true; ok && dir != format.RootIno && !c.placed[dir]; {
		way[dir], c.placed[dir] = true, true
		if way[l.dir] {
			c.fault(stagePlaces, atInode(dir, "the directory is in a loop, cut off from the root"), "move it to lost+found",
				func() { c.adopt(dir, "") })
			return
		}
		if dir = l.dir; !c.placed[dir] && dir != format.RootIno {
			l, ok = c.firstLink(dir)
		}
	}
}

// checkDeletion verifies that a record is of an inode with no name, and that its path can be told.
func (c *inodeCheck) checkDeletion(k format.Key, value []byte) error {
	d, err := format.ParseDeletion(value)
	if err != nil {
		return err
	}
	ino := format.Ino(k.A)
	c.checkNumber(Problem{Ino: ino, Fault: "deleted inode"}, k.A)
	if in, ok := c.inode(ino); ok && in.Nlink > 0 {
		c.fault(stageIndexes, atInode(ino, "it has a name, and also a record of its deletion"), "drop the record", func() {
			c.drop(k)
			c.drop(format.GraveKey(ino))
			c.reindex(ino)
		})
	} else if !c.placed[d.Parent] && d.Parent != format.RootIno && !c.has(format.GraveKey(d.Parent)) && !c.has(inodeKey(d.Parent)) {
		p := atInode(ino, "it was deleted from directory %d, which neither exists nor has a grave", d.Parent)
		c.fault(stageDeletions, p, "record it as deleted from the root", func() {
			d.Parent = format.RootIno
			c.put(k, d.Encode())
		})
	}
	return nil
}
