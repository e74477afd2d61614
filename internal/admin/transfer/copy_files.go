package transfer

import (
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A User is who copies.
type User struct {
	UID    uint32
	Groups []uint32 // all of them
}

// restrict leaves out of an entry what the user cannot give to a copy, as cp -a does.
func (u User) restrict(e tree.Entry) tree.Entry {
	if u.UID == 0 {
		return e
	}
	if e.UID != u.UID {
		e.UID, e.Mode = u.UID, e.Mode&^syscall.S_ISUID
	}
	if !slices.Contains(u.Groups, e.GID) {
		e.GID, e.Mode = fs.KeepID, e.Mode&^syscall.S_ISGID
	}
	e.Xattrs = slices.DeleteFunc(slices.Clone(e.Xattrs), func(x format.Xattr) bool { return tree.IsPrivilegedXattr(x.Name) })
	return e
}

// copyOf returns what b should have for an entry of a.
func (c *copier) copyOf(e *tree.Entry) tree.Entry {
	to := c.o.User.restrict(*e)
	to.Path, to.ArchiveOrder = c.pathInB(e.Path), ""
	return to
}

// hasContents reports whether old can be taken to have the contents that want calls for.
func (u User) hasContents(old, want *tree.Entry) bool {
	switch {
	case old.Err != nil || old.Type() != want.Type() || old.Nlink > want.Nlink:
		return false
	case old.Lost || tree.HasXattr(old.Xattrs, format.SuspectXattr) && !tree.HasXattr(want.Xattrs, format.SuspectXattr):
		return false // its size and time say nothing of its contents
	case old.UID != want.UID && (u.UID != 0 || want.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 || tree.HasXattr(want.Xattrs, "security.capability")):
		return false // another user's bytes must not be given privileges
	case old.IsRegular():
		return old.Size == want.Size && old.Mtime == want.Mtime
	}
	return old.Target == want.Target && old.Rdev == want.Rdev
}

// attrUpdate returns the change that gives old the attributes of want, if it lacks any.
func (u User) attrUpdate(old *tree.Entry, want tree.Entry) (ch tree.Change, needed bool) {
	want.Ino = old.Ino
	same := old.Mode == want.Mode && old.UID == want.UID && (old.GID == want.GID || want.GID == fs.KeepID) &&
		old.Mtime == want.Mtime && slices.EqualFunc(u.restrict(*old).Xattrs, want.Xattrs, tree.SameXattr)
	return tree.Change{Verb: tree.Update, Entry: want}, !same
}

// updateExisting brings up to date the attributes of the files whose contents b has, and returns the rest.
func (c *copier) updateExisting(page, olds []tree.Entry) (items []item) {
	var updates []tree.Change
	for i := range page {
		want, old := c.copyOf(&page[i]), &olds[i]
		switch {
		case page[i].IsDir():
			c.failed(&c.a, page[i].Path, tree.ErrChanged)
		case !old.IsAbsent() && c.failed(&c.b, old.Path, conflict(&want, old)):
		case !c.o.User.hasContents(old, &want):
			items = append(items, item{a: page[i], b: want})
		default:
			ch, needed := c.o.User.attrUpdate(old, want)
			if !needed {
				c.Counts.Unchanged.Add(1)
			} else if !c.failed(&c.a, page[i].Path, c.confirmXattrs(&page[i], old)) {
				updates = append(updates, ch)
			}
		}
	}
	c.Counts.Unchanged.Add(c.applyAll(updates, nil))
	return items
}

// confirmXattrs fails if old has xattrs that its source may only seem to lack: a
// file that the user may not read is described without those of the user namespace.
func (c *copier) confirmXattrs(source, old *tree.Entry) error {
	lacking := func(x format.Xattr) bool { return !tree.HasXattr(source.Xattrs, x.Name) }
	if !source.IsRegular() || !slices.ContainsFunc(old.Xattrs, lacking) {
		return nil
	}
	_, err := readSome(&c.a, source, 0, 0, nil)
	return err
}

// copyFiles starts the copies that a page needs. In a shared job its small files
// are one unit of work, and each large one is another.
func (c *copier) copyFiles(page, olds []tree.Entry) {
	var small, large []item
	for _, it := range c.updateExisting(page, olds) {
		if c.isSmall(&it) {
			small = append(small, it)
		} else {
			large = append(large, it)
		}
	}
	if len(small) > 0 {
		c.startUnit(c.leaseName("page", page[0].Path), small)
	}
	for i := range large {
		c.startUnit(c.leaseName("file", large[i].a.Path), large[i:i+1])
	}
}

func (c *copier) isSmall(it *item) bool { return it.a.DataSize() <= c.batches.small }

// start adds the small items to batches, and starts the chunks of the large ones.
func (c *copier) start(items []item) {
	for _, it := range items {
		c.Counts.Found.Add(it.a.DataSize())
		if c.isSmall(&it) {
			c.batches.add(it)
		} else {
			c.moveLarge(it)
		}
	}
}

// moveBatch reads beside other batches, unless order matters.
func (c *copier) moveBatch(b batch) {
	var buf *[]byte
	var changes []tree.Change
	read := func() {
		buf = tree.GetBuffer(b.bytes)
		changes = c.readBatch(b.items, *buf)
	}
	if c.inOrder {
		read()
	}
	c.movers.start(func() {
		if !c.inOrder {
			read()
		}
		c.Counts.Files.Add(c.applyAll(changes, *buf))
		tree.PutBuffer(buf)
		for _, it := range b.items {
			c.Counts.Passed.Add(it.a.DataSize())
			it.lease.done()
		}
	})
}

// readBatch reads items into buf, and returns the changes that make those which could be read.
func (c *copier) readBatch(items []item, buf []byte) []tree.Change {
	changes := make([]tree.Change, 0, len(items))
	for i, p := range c.readAll(&c.a, items, sideA, buf) {
		if !c.failed(&c.a, items[i].a.Path, p.Err) {
			changes = append(changes, tree.Change{Entry: items[i].b, At: p.At, Runs: p.Runs})
		}
	}
	return changes
}
