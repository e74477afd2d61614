package transfer

import (
	"errors"
	"slices"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

var errNoLinkTarget = errors.New("it is a hard link to a file that could not be copied")

// copyLinked copies each file with several names under the first of them.
func (c *copier) copyLinked() {
	var last string
	first := func(r record) bool {
		defer func() { last = r.key }()
		return r.key != last
	}
	c.replay(c.linked, first, func(page []tree.Entry) {
		page = slices.DeleteFunc(page, func(e tree.Entry) bool {
			if e.ArchiveOrder != "" {
				c.offline.Add(record{e.ArchiveOrder, e.Path})
			}
			return e.ArchiveOrder != ""
		})
		c.copyFiles(page, c.counterparts(page))
	})
}

// makeLinks gives the files with several names the rest of them.
func (c *copier) makeLinks() {
	c.eachLinkPair(c.linked, func(firstPaths, otherPaths []string) {
		firsts, others := c.stat(&c.a, firstPaths), c.stat(&c.a, otherPaths)
		copies, olds := c.counterparts(firsts), c.counterparts(others)
		var links []tree.Change
		for i := range others {
			e, old, want := &others[i], &olds[i], c.copyOf(&firsts[i])
			switch {
			case c.failed(&c.a, e.Path, e.Err):
			case e.InodeKey() != firsts[i].InodeKey():
				c.failed(&c.a, e.Path, tree.ErrChanged)
			case !c.o.User.hasContents(&copies[i], &want):
				c.failed(&c.a, e.Path, errNoLinkTarget)
			case !old.IsAbsent() && c.failed(&c.b, old.Path, conflict(e, old)):
			case !old.IsAbsent() && old.InodeKey() == copies[i].InodeKey():
				c.Counts.Unchanged.Add(1)
			default:
				links = append(links, tree.Change{Verb: tree.Link, Entry: tree.Entry{Path: old.Path, Target: copies[i].Path}})
			}
		}
		c.Counts.Files.Add(c.applyAll(links, nil))
	})
}

// finishDirectories clears directories of temporary names, and then gives them their attributes.
func (c *copier) finishDirectories() {
	if c.dirs.Empty() && !c.stopped() { // the source is a file
		dir, name := tree.Split(c.b.Top)
		source, _ := tree.Split(c.a.Top)
		_ = c.removeLeftovers(dir, tree.PartialName(name), source) // one may be allowed to write in a directory but not to list it
	}
	clean := c.Counts.Failed.Load() == 0
	c.check(c.dirs.Each(func(r record) {
		// A source that could not be listed says nothing of which partial files are still wanted.
		if !c.stopped() && !c.hasFailed(c.pathInB(r.path)) && (!isNewDirectory(r) || !clean) {
			c.movers.start(func() {
				c.failed(&c.b, c.pathInB(r.path), c.removeLeftovers(c.pathInB(r.path), tree.TempPrefix, r.path))
			})
		}
	}))
	c.movers.wait()
	c.replay(c.dirs, nil, func(page []tree.Entry) {
		var updates []tree.Change
		for i, old := range c.counterparts(page) {
			if c.failed(&c.b, old.Path, conflict(&page[i], &old)) || c.hasFailed(old.Path) {
				continue
			}
			if ch, needed := c.o.User.attrUpdate(&old, c.copyOf(&page[i])); needed {
				updates = append(updates, ch)
			}
		}
		c.applyAll(updates, nil)
	})
}

func (c *copier) hasFailed(path string) bool {
	_, undone := c.failedPaths.Load(path)
	return undone
}

// removeLeftovers removes this user's temporary names from a directory, unless its source has them too.
func (c *copier) removeLeftovers(dir, prefix, source string) error {
	return c.b.List(dir, prefix, func(page []tree.Entry) {
		var removals []tree.Change
		for _, e := range page {
			_, name := tree.Split(e.Path)
			_, kept := c.keptPartials.Load(e.Path)
			ours := tree.IsTemp(name) && !e.IsDir() && (e.UID == c.o.User.UID || c.o.User.UID == 0) && e.Path != c.b.Top
			if ours && !kept && c.stat(&c.a, []string{tree.Join(source, name)})[0].IsAbsent() {
				removals = append(removals, tree.Change{Verb: tree.Remove, Entry: tree.Entry{Path: e.Path}})
			}
		}
		c.applyAll(removals, nil)
	})
}
