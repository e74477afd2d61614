package transfer

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/rpc/boardpb"
)

// walkTop starts the walk, if that falls to this worker.
func (c *copier) walkTop() {
	if c.sharing.isFirst() {
		page := c.stat(c.a, []string{c.a.Top})
		c.topIsFile = page[0].Err == nil && !page[0].IsDir()
		c.visit(page, false)
	}
}

// visit deals with a page of a directory. If that was just made, nothing is in the way.
func (c *copier) visit(page []tree.Entry, fresh bool) {
	page = c.dropFailed(c.dropExcluded(c.a, page))
	olds := c.existing(page, fresh)
	if c.stopped() {
		return
	}
	var dirs, oldDirs []tree.Entry
	files, oldFiles := page[:0], olds[:0]
	for i := range page {
		switch e, old := &page[i], &olds[i]; {
		case !old.IsAbsent() && !c.makeWay(e, old):
		case e.IsDir():
			dirs, oldDirs = append(dirs, *e), append(oldDirs, *old)
		case e.Nlink > 1, old.Nlink > 1 && c.hasContents(old, new(c.copyOf(e))):
			c.postpone(c.linked, record{c.sharing.bucketOf(e), e.Path})
		default:
			files, oldFiles = append(files, *e), append(oldFiles, *old)
		}
	}
	c.bringUpToDate(files, oldFiles)
	c.enterDirectories(dirs, oldDirs)
}

// visitPaths is visit for entries that have only been listed. It passes over those that have gone since.
func (c *copier) visitPaths(paths []string, fresh bool) {
	c.visit(slices.DeleteFunc(c.stat(c.a, paths), func(e tree.Entry) bool { return e.IsAbsent() }), fresh)
}

// existing describes what b has in the place of each entry. In a directory that was just made, that is nothing.
func (c *copier) existing(page []tree.Entry, fresh bool) []tree.Entry {
	if !fresh {
		return c.counterparts(page)
	}
	none := make([]tree.Entry, len(page))
	for i := range page {
		none[i] = tree.Entry{Path: c.pathInB(page[i].Path), Err: syscall.ENOENT}
	}
	return none
}

// makeWay reports whether what b has can become a copy of e. If it deletes that, it describes it as absent.
func (c *copier) makeWay(e, old *tree.Entry) bool {
	err := conflict(e, old)
	if err == nil || old.Err != nil || !c.o.Delete || e.Path == c.a.Top {
		return !c.failed(c.b, old.Path, err)
	}
	// Nothing goes for the sake of a source that cannot be read.
	if c.failed(c.a, e.Path, c.tryReading(e)) {
		return false
	}
	if !(remover{c}).removeAll([]tree.Entry{*old}) {
		return !c.failed(c.b, old.Path, err)
	}
	*old = tree.Entry{Path: old.Path, Err: syscall.ENOENT}
	return true
}

// tryReading returns the error that reading an entry of a would meet at once.
func (c *copier) tryReading(e *tree.Entry) (err error) {
	switch {
	case e.IsDir():
		err = c.a.ListPaths(e.Path, func([]string) {})
	case e.IsRegular():
		buf := tree.GetBuffer(tree.Block)
		defer tree.PutBuffer(buf)
		_, err = readSome(c.a, e, 0, min(e.Size, tree.Block), *buf)
	}
	return err
}

// conflict says why something that exists cannot become a copy of e.
func conflict(e, old *tree.Entry) error {
	if old.Err != nil || e.IsDir() == old.IsDir() {
		return old.Err
	}
	return fmt.Errorf("a %s is in the way of a %s; remove it first", old.Type(), e.Type())
}

// enterDirectories readies directories to be filled, and has them walked. Until the last phases a new one is private.
func (c *copier) enterDirectories(dirs, olds []tree.Entry) {
	var changes []tree.Change
	var changed []*tree.Entry
	for i, old := range olds {
		opening, shut := c.openUp(&old)
		switch {
		case old.IsAbsent():
			changes = append(changes, tree.Change{Entry: tree.Entry{Path: old.Path, Mode: syscall.S_IFDIR | 0o700}})
		case shut:
			changes = append(changes, opening)
		default:
			c.walkOrOffer(&dirs[i], false)
			continue
		}
		changed = append(changed, &dirs[i])
	}
	for i, err := range c.apply(changes, nil) {
		if tree.Errno(err) == syscall.EEXIST && c.sharing != nil { // by a worker of the last round, most likely
			c.walkOrOffer(changed[i], false)
		} else if !c.failed(c.b, changes[i].Path, err) {
			c.walkOrOffer(changed[i], changes[i].Verb == tree.Make)
		}
	}
}

// openUp returns the change that lets the user work in a directory of theirs, if an
// earlier run has given it a mode that keeps its owner out.
func (c *copier) openUp(dir *tree.Entry) (ch tree.Change, needed bool) {
	if c.o.User.UID == 0 || dir.UID != c.o.User.UID || dir.Mode&0o700 == 0o700 || c.o.DryRun != nil {
		return ch, false
	}
	ch = tree.Change{Verb: tree.Update, Entry: c.o.User.restrict(*dir)}
	ch.Mode |= 0o700
	return ch, true
}

// walkOrOffer has a directory walked, by this worker or by one that has room.
func (c *copier) walkOrOffer(dir *tree.Entry, fresh bool) {
	if dir.Path == c.a.Top || !c.sharing.offer(&boardpb.Task{Kind: boardpb.Task_DIRECTORY, Paths: []string{dir.Path}, Fresh: fresh}) {
		c.walk(dir, fresh)
	}
}

// walk visits the entries of a directory of a, and notes it for the last phases.
func (c *copier) walk(dir *tree.Entry, fresh bool) {
	noted := directoryRecord(dir, fresh)
	c.Counts.Directories.Add(1)
	c.dirs.Add(noted)
	c.walkers.startOrRun(func() {
		if c.stopped() || c.o.Delete && !fresh && !(remover{c}).noteExtras(noted) {
			return
		}
		c.failed(c.a, noted.path, c.visitAll(noted.path, fresh))
	})
}

// visitAll has the entries of a directory of a visited.
func (c *copier) visitAll(dir string, fresh bool) error {
	if c.sharing == nil {
		return c.a.List(dir, "", c.inParallel(func(page []tree.Entry) { c.visit(page, fresh) }))
	}
	// Only the names are read here, so that others can describe the entries of a large
	// directory. A small one stays whole, or its lock would go from node to node.
	pages := 0
	return c.a.ListPaths(dir, func(paths []string) {
		pages++
		if pages == 1 || !c.sharing.offer(&boardpb.Task{Kind: boardpb.Task_ENTRIES, Paths: paths, Fresh: fresh}) {
			c.walkers.startOrRun(func() { c.visitPaths(paths, fresh) })
		}
	})
}

// directoryRecord sorts after all that the directory holds, which has longer paths.
func directoryRecord(dir *tree.Entry, fresh bool) record {
	if fresh {
		return record{depthKey(dir.Path), dir.Path}
	}
	return record{depthKey(dir.Path) + dir.InodeKey(), dir.Path}
}

func depthKey(dir string) string {
	return string(binary.BigEndian.AppendUint16(nil, uint16(math.MaxUint16-len(dir))))
}

// sourceOfDirectory returns the InodeKey that the source of a directoryRecord had in the
// walk. It is empty if this round has made the copy, which therefore holds nothing older.
func sourceOfDirectory(r record) string { return r.key[2:] }
