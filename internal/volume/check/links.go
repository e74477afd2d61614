package check

import (
	"fmt"

	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A name is stored as three items. Where they disagree the entry is taken to be right,
// because it alone holds the name itself.

func nameDigest(e format.Dirent) digest { return digest{uint64(e.Ino), uint64(e.Type), e.Pos} }

func (c *crossCheck) visitEntry(dir format.Ino, e format.Dirent) {
	name := c.sums.want(c.draft.NameKey(dir, e.Name), nameDigest(e))
	backref := c.sums.want(draft.Link{Dir: dir, Pos: e.Pos}.BackrefKey(e.Ino), digest{uint64(e.Type)})
	if name || backref {
		c.auditEntry(dir, e)
	}
}

func (c *crossCheck) auditEntry(dir format.Ino, e format.Dirent) {
	l := draft.Link{Dir: dir, Pos: e.Pos}
	at := func(fault string, args ...any) Problem {
		return Problem{Ino: e.Ino, Path: c.draft.PathIn(dir, e.Name), Fault: fmt.Sprintf(fault, args...)}
	}
	in, exists := c.draft.Inode(e.Ino)
	value, _ := c.draft.Get(c.draft.NameKey(dir, e.Name))
	named, err := format.ParseName(value)
	switch {
	case !exists:
		c.findings.fault(stageLinks, at("the entry's inode is missing").lost(), "drop the entry", func() {
			c.fixer.Unlink(e.Ino, l)
			c.fixer.RecordDeletion(dir, e)
		})
	case err == nil && named.Pos != e.Pos && c.draft.HasName(draft.Link{Dir: dir, Pos: named.Pos}, e.Name):
		c.findings.fault(stageLinks, at("its directory has two entries of this name"), "drop this one", func() {
			c.draft.Drop(l.EntryKey())
			c.draft.Drop(l.BackrefKey(e.Ino))
		})
	case in.Type() != e.Type:
		c.findings.fault(stageLinks, at("the entry is of a %s, but the inode is a %s", e.Type, in.Type()), "correct the entry", func() {
			e.Type = in.Type()
			c.fixer.Link(dir, e)
		})
	case err != nil || nameDigest(named) != nameDigest(e):
		c.findings.fault(stageLinks, at("the item that finds the entry by name is missing or wrong"), "write it again", func() { c.fixer.Link(dir, e) })
	case !c.draft.Has(l.BackrefKey(e.Ino)):
		c.findings.fault(stageLinks, at("the entry's back reference is missing"), "write it again", func() { c.fixer.Link(dir, e) })
	}
}

func (c *crossCheck) auditName(k format.Key, named format.Dirent) {
	dir := format.Ino(k.ID)
	if e, ok := c.draft.Entry(draft.Link{Dir: dir, Pos: named.Pos}); !ok || c.draft.NameKey(dir, e.Name) != k {
		p := atInode(dir, "a name item for inode %d has no entry with its hash at position %d", named.Ino, named.Pos)
		c.findings.fault(stageStrayLinks, p, "drop it", func() { c.draft.Drop(k) })
	}
}

func (c *crossCheck) auditBackref(k format.Key) {
	ino, l := format.Ino(k.ID), draft.LinkOf(k)
	if e, ok := c.draft.Entry(l); !ok || e.Ino != ino {
		p := atInode(ino, "its back reference has no entry at position %d of directory %d", l.Pos, l.Dir)
		p.Path = c.draft.PathIn(l.Dir, "?")
		c.findings.fault(stageStrayLinks, p.lost(), "drop it", func() { c.draft.Drop(k) })
	}
}
