package check

import (
	"fmt"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Of the three items of a name, the entry rules: it alone holds the name itself.

func nameDigest(e format.Dirent) digest { return digest{uint64(e.Ino), uint64(e.Type), e.Pos} }

func (c *checker) nameKey(dir format.Ino, name string) format.Key {
	return c.vol.Super.NameKey.Key(dir, format.TypeName, name)
}

func (c *crossCheck) visitEntry(dir format.Ino, e format.Dirent) {
	name := c.ledger.want(c.nameKey(dir, e.Name), nameDigest(e))
	backref := c.ledger.want(link{dir, e.Pos}.backrefKey(e.Ino), digest{uint64(e.Type)})
	if name || backref {
		c.auditEntry(dir, e)
	}
}

func (c *crossCheck) auditEntry(dir format.Ino, e format.Dirent) {
	l := link{dir, e.Pos}
	at := func(fault string, args ...any) Problem {
		return Problem{Ino: e.Ino, Path: c.pathIn(dir, e.Name), Fault: fmt.Sprintf(fault, args...)}
	}
	in, exists := c.inode(e.Ino)
	value, _ := c.get(c.nameKey(dir, e.Name))
	named, err := format.ParseName(value)
	switch {
	case !exists:
		c.fault(stageLinks, at("the entry's inode is missing").lost(), "drop the entry", func() {
			c.unlink(e.Ino, l)
			c.recordDeletion(dir, e)
		})
	case err == nil && named.Pos != e.Pos && c.isCalled(link{dir, named.Pos}, e.Name):
		c.fault(stageLinks, at("its directory has two entries of this name"), "drop this one", func() {
			c.drop(l.entryKey())
			c.drop(l.backrefKey(e.Ino))
		})
	case in.Type() != e.Type:
		c.fault(stageLinks, at("the entry is of a %s, but the inode is a %s", e.Type, in.Type()), "correct the entry", func() {
			e.Type = in.Type()
			c.link(dir, e)
		})
	case err != nil || nameDigest(named) != nameDigest(e):
		c.fault(stageLinks, at("the item that finds the entry by name is missing or wrong"), "write it again", func() { c.link(dir, e) })
	case !c.has(l.backrefKey(e.Ino)):
		c.fault(stageLinks, at("the entry's back reference is missing"), "write it again", func() { c.link(dir, e) })
	}
}

func (c *checker) isCalled(l link, name string) bool {
	e, ok := c.entry(l)
	return ok && e.Name == name
}

func (c *crossCheck) auditName(k format.Key, named format.Dirent) {
	dir := format.Ino(k.ID)
	if e, ok := c.entry(link{dir, named.Pos}); !ok || c.nameKey(dir, e.Name) != k {
		p := atInode(dir, "a name item for inode %d has no entry with its hash at position %d", named.Ino, named.Pos)
		c.fault(stageStrayLinks, p, "drop it", func() { c.drop(k) })
	}
}

func (c *crossCheck) auditBackref(k format.Key) {
	ino, l := format.Ino(k.ID), linkOf(k)
	if e, ok := c.entry(l); !ok || e.Ino != ino {
		p := atInode(ino, "its back reference has no entry at position %d of directory %d", l.pos, l.dir)
		p.Path = c.pathIn(l.dir, "?")
		c.fault(stageStrayLinks, p.lost(), "drop it", func() { c.drop(k) })
	}
}

// link and unlink leave the link counts to a later round.
func (c *checker) link(dir format.Ino, e format.Dirent) {
	l := link{dir, e.Pos}
	c.put(c.nameKey(dir, e.Name), e.EncodeName())
	c.put(l.entryKey(), e.EncodeEntry())
	c.put(l.backrefKey(e.Ino), nil)
	c.update(dir, nil)
}

func (c *checker) unlink(ino format.Ino, l link) (name string) {
	c.drop(l.backrefKey(ino))
	e, ok := c.entry(l)
	if !ok || e.Ino != ino {
		return ""
	}
	c.drop(c.nameKey(l.dir, e.Name))
	c.drop(l.entryKey())
	c.update(l.dir, nil)
	return e.Name
}

// recordDeletion tells the readers of the index that a file is gone. A
// directory gets no record, as it may have a grave already.
func (c *checker) recordDeletion(dir format.Ino, e format.Dirent) {
	if e.Type != format.Directory {
		c.put(format.IndexKey(format.ZoneDeleted, c.nextSeq(), e.Ino), format.Deletion{Type: e.Type, Parent: dir, Name: e.Name}.Encode())
	}
}
