package check

import (
	"fmt"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A name is stored as three items. Where they disagree the entry is taken to be right,
// because it alone holds the name itself.

func nameDigest(e format.Dirent) digest { return digest{uint64(e.Ino), uint64(e.Type), e.Pos} }

func (c *crossCheck) visitEntry(dir format.Ino, e format.Dirent) {
	name := c.sums.want(c.draft.nameKey(dir, e.Name), nameDigest(e))
	backref := c.sums.want(link{dir, e.Pos}.backrefKey(e.Ino), digest{uint64(e.Type)})
	if name || backref {
		c.auditEntry(dir, e)
	}
}

func (c *crossCheck) auditEntry(dir format.Ino, e format.Dirent) {
	l := link{dir, e.Pos}
	at := func(fault string, args ...any) Problem {
		return Problem{Ino: e.Ino, Path: c.draft.pathIn(dir, e.Name), Fault: fmt.Sprintf(fault, args...)}
	}
	in, exists := c.draft.inode(e.Ino)
	value, _ := c.draft.get(c.draft.nameKey(dir, e.Name))
	named, err := format.ParseName(value)
	switch {
	case !exists:
		c.findings.fault(stageLinks, at("the entry's inode is missing").lost(), "drop the entry", func() {
			c.fixer.unlink(e.Ino, l)
			c.fixer.recordDeletion(dir, e)
		})
	case err == nil && named.Pos != e.Pos && c.draft.hasName(link{dir, named.Pos}, e.Name):
		c.findings.fault(stageLinks, at("its directory has two entries of this name"), "drop this one", func() {
			c.draft.drop(l.entryKey())
			c.draft.drop(l.backrefKey(e.Ino))
		})
	case in.Type() != e.Type:
		c.findings.fault(stageLinks, at("the entry is of a %s, but the inode is a %s", e.Type, in.Type()), "correct the entry", func() {
			e.Type = in.Type()
			c.fixer.link(dir, e)
		})
	case err != nil || nameDigest(named) != nameDigest(e):
		c.findings.fault(stageLinks, at("the item that finds the entry by name is missing or wrong"), "write it again", func() { c.fixer.link(dir, e) })
	case !c.draft.has(l.backrefKey(e.Ino)):
		c.findings.fault(stageLinks, at("the entry's back reference is missing"), "write it again", func() { c.fixer.link(dir, e) })
	}
}

func (c *crossCheck) auditName(k format.Key, named format.Dirent) {
	dir := format.Ino(k.ID)
	if e, ok := c.draft.entry(link{dir, named.Pos}); !ok || c.draft.nameKey(dir, e.Name) != k {
		p := atInode(dir, "a name item for inode %d has no entry with its hash at position %d", named.Ino, named.Pos)
		c.findings.fault(stageStrayLinks, p, "drop it", func() { c.draft.drop(k) })
	}
}

func (c *crossCheck) auditBackref(k format.Key) {
	ino, l := format.Ino(k.ID), linkOf(k)
	if e, ok := c.draft.entry(l); !ok || e.Ino != ino {
		p := atInode(ino, "its back reference has no entry at position %d of directory %d", l.pos, l.dir)
		p.Path = c.draft.pathIn(l.dir, "?")
		c.findings.fault(stageStrayLinks, p.lost(), "drop it", func() { c.draft.drop(k) })
	}
}
