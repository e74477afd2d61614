package transfer

import (
	"errors"
	"slices"
)

var errNoFirst = errors.New("it is a hard link to a file that could not be copied")

// copyLinked copies each file with several names under the first of them.
func (c *copier) copyLinked() {
	var last string
	first := func(r record) bool {
		defer func() { last = r.key }()
		return r.key != last
	}
	c.replay(c.linked, first, func(page []Entry) {
		page = slices.DeleteFunc(page, func(e Entry) bool {
			if e.Stored != "" {
				c.stored.Add(record{e.Stored, e.Path})
			}
			return e.Stored != ""
		})
		c.copyFiles(page, c.counterparts(page))
	})
}

// link gives the files with several names the rest of them.
func (c *copier) link() {
	c.eachPair(c.linked, func(firstPaths, otherPaths []string) {
		firsts, others := c.stat(&c.a, firstPaths), c.stat(&c.a, otherPaths)
		copies, olds := c.counterparts(firsts), c.counterparts(others)
		var links []Change
		for i := range others {
			e, old, want := &others[i], &olds[i], c.copyOf(&firsts[i])
			switch {
			case c.failed(&c.a, e.Path, e.Fault.err()):
			case e.identity() != firsts[i].identity():
				c.failed(&c.a, e.Path, errChanged)
			case !c.o.User.holds(&copies[i], &want):
				c.failed(&c.a, e.Path, errNoFirst)
			case !old.absent() && c.failed(&c.b, old.Path, conflict(e, old)):
			case !old.absent() && old.identity() == copies[i].identity():
				c.Counts.Unchanged.Add(1)
			default:
				links = append(links, Change{Verb: Link, Entry: Entry{Path: old.Path, Target: copies[i].Path}})
			}
		}
		c.Counts.Files.Add(c.applyAll(links, nil))
	})
}

// finishDirectories clears directories of temporary names, and then gives them their attributes.
func (c *copier) finishDirectories() {
	if c.dirs.Empty() && !c.over() { // the source is a file
		dir, name := split(c.b.Top)
		source, _ := split(c.a.Top)
		_ = c.sweep(dir, tempName(name), source) // one may be allowed to write in a directory but not to list it
	}
	clean := c.Counts.Failed.Load() == 0
	c.ok(c.dirs.Each(func(r record) {
		// A source that could not be listed says nothing of which partial files are still wanted.
		if !c.over() && !c.isUndone(c.across(r.path)) && (!isFresh(r) || !clean) {
			c.movers.start(func() { c.failed(&c.b, c.across(r.path), c.sweep(c.across(r.path), tempPrefix, r.path)) })
		}
	}))
	c.movers.wait()
	c.replay(c.dirs, nil, func(page []Entry) {
		var updates []Change
		for i, old := range c.counterparts(page) {
			if c.failed(&c.b, old.Path, conflict(&page[i], &old)) || c.isUndone(old.Path) {
				continue
			}
			if ch, needed := c.o.User.update(&old, c.copyOf(&page[i])); needed {
				updates = append(updates, ch)
			}
		}
		c.applyAll(updates, nil)
	})
}

func (c *copier) isUndone(path string) bool {
	_, undone := c.undone.Load(path)
	return undone
}

// sweep removes this user's temporary names from a directory, unless its source has them too.
func (c *copier) sweep(dir, prefix, source string) error {
	return c.b.List(dir, prefix, func(page []Entry) {
		var removals []Change
		for _, e := range page {
			_, name := split(e.Path)
			_, kept := c.kept.Load(e.Path)
			ours := isTemp(name) && !e.directory() && (e.UID == c.o.User.UID || c.o.User.UID == 0) && e.Path != c.b.Top
			if ours && !kept && c.stat(&c.a, []string{join(source, name)})[0].absent() {
				removals = append(removals, Change{Verb: Remove, Entry: Entry{Path: e.Path}})
			}
		}
		c.applyAll(removals, nil)
	})
}
