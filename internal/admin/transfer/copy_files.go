package transfer

import (
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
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
func (c *copier) hasContents(old, want *tree.Entry) bool {
	switch {
	case old.Err != nil || old.Type() != want.Type():
		return false
	case old.Lost || tree.HasXattr(old.Xattrs, format.SuspectXattr) && !tree.HasXattr(want.Xattrs, format.SuspectXattr):
		return false // its size and time say nothing of its contents
	case old.UID != want.UID && (c.o.User.UID != 0 || want.Mode&(syscall.S_ISUID|syscall.S_ISGID) != 0 || tree.HasXattr(want.Xattrs, "security.capability")):
		return false // another user's bytes must not be given privileges
	case old.IsRegular():
		return old.Size == want.Size && c.Window.sameTime(old, want)
	}
	return old.Target == want.Target && old.Rdev == want.Rdev
}

// attrUpdate returns the change that gives old the attributes of want, if it lacks any.
func (u User) attrUpdate(old *tree.Entry, want tree.Entry, w Window) (ch tree.Change, needed bool) {
	want.Ino = old.Ino
	same := old.Mode == want.Mode && old.UID == want.UID && (old.GID == want.GID || want.GID == fs.KeepID) &&
		w.sameTime(old, &want) && slices.EqualFunc(u.restrict(*old).Xattrs, want.Xattrs, tree.SameXattr)
	return tree.Change{Verb: tree.Update, Entry: want}, !same
}

// bringUpToDate updates the attributes of the files whose contents b has, and copies the rest.
func (c *copier) bringUpToDate(page, olds []tree.Entry) {
	var updates []tree.Change
	for i := range page {
		want, old := c.copyOf(&page[i]), &olds[i]
		if !c.hasContents(old, &want) {
			c.copyInTurn(&page[i])
			continue
		}
		ch, needed := c.o.User.attrUpdate(old, want, c.Window)
		if !needed {
			c.Counts.Unchanged.Add(1)
		} else if !c.failed(c.a, page[i].Path, c.confirmXattrs(&page[i], old)) {
			updates = append(updates, ch)
		}
	}
	c.Counts.Unchanged.Add(c.applyAll(updates, nil))
}

// confirmXattrs fails if old has xattrs that its source may only seem to lack: a
// file that the user may not read is described without those of the user namespace.
func (c *copier) confirmXattrs(source, old *tree.Entry) error {
	lacking := func(x format.Xattr) bool { return !tree.HasXattr(source.Xattrs, x.Name) }
	if !source.IsRegular() || !slices.ContainsFunc(old.Xattrs, lacking) {
		return nil
	}
	_, err := readSome(c.a, source, 0, 0, nil)
	return err
}

// copyInTurn starts to copy a file or, if it is offline, leaves it to copyOffline.
func (c *copier) copyInTurn(e *tree.Entry) {
	if e.ArchiveOrder == "" {
		c.start(e)
	} else {
		c.postpone(c.offline, record{e.ArchiveOrder, e.Path})
	}
}

func (c *copier) copyOffline() { c.eachPostponed(c.offline, c.copyOrOffer) }

// copyOrOffer has some files copied, by this worker or by one that has room.
func (c *copier) copyOrOffer(paths []string) {
	if !c.sharing.offer(&boardpb.Task{Kind: boardpb.Task_FILES, Paths: paths, InOrder: c.inOrder}) {
		c.copyPaths(paths)
	}
}

// copyPaths starts to copy some files, whatever b has.
func (c *copier) copyPaths(paths []string) {
	for _, e := range c.describe(paths) {
		c.start(&e)
	}
}

// start adds a small file to a batch, or starts the chunks of a large one.
func (c *copier) start(e *tree.Entry) {
	it := item{a: *e, b: c.copyOf(e)}
	if e.IsDir() {
		c.failed(c.a, e.Path, tree.ErrChanged)
		return
	}
	if c.o.DryRun != nil {
		c.Counts.Files.Add(c.applyAll([]tree.Change{{Entry: it.b}}, nil))
		c.Counts.Bytes.Add(e.DataSize())
		return
	}
	c.Counts.Pending.Add(1)
	c.Counts.Found.Add(e.DataSize())
	if e.DataSize() <= c.batches.small {
		c.batches.add(it)
	} else {
		c.moveLarge(it)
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
		}
		c.Counts.Pending.Add(-int64(len(b.items)))
	})
}

// readBatch reads items into buf, and returns the changes that make those which could be read.
func (c *copier) readBatch(items []item, buf []byte) []tree.Change {
	changes := make([]tree.Change, 0, len(items))
	for i, p := range c.readAll(c.a, items, sideA, buf) {
		if !c.failed(c.a, items[i].a.Path, p.Err) {
			changes = append(changes, tree.Change{Entry: items[i].b, At: p.At, Runs: p.Runs})
		}
	}
	return changes
}
