package transfer

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Difference is one way in which two trees differ.
type Difference struct {
	// Path is from the tops; "." for those themselves.
	Path string
	// Kind is only_a, only_b, type, size, mode, owner, mtime, target, device, xattrs, links or data.
	Kind string
	// A and B say what each side has, where that can be said.
	A, B string
}

// CompareOptions vary a comparison.
type CompareOptions struct {
	Options
	// Data compares the contents of regular files too.
	Data bool
	// Differ is called concurrently.
	Differ func(Difference)
}

// A comparer compares a with b.
type comparer struct {
	*job
	o       CompareOptions
	batches batcher
	inOrder bool
	// These hold paths in a: by their inodes on each side, and by where the archive holds them.
	linkedA, linkedB, offline *records
}

// Compare reports each difference between two trees. Of a directory that one lacks, it reports only that.
func Compare(ctx context.Context, a, b Side, o CompareOptions) error {
	c := &comparer{job: newJob(ctx, a, b, o.Options), o: o, linkedA: newRecords(), linkedB: newRecords(), offline: newRecords()}
	defer c.abort(nil)
	defer c.linkedA.Close()
	defer c.linkedB.Close()
	defer c.offline.Close()
	c.batches.full, c.batches.batchSizes = c.compareBatch, deviceSizes
	c.visit(c.stat(c.a, []string{a.Top}))
	c.walkers.wait()
	c.batches.flush()
	c.movers.wait()

	c.inOrder, c.batches.batchSizes = true, repoSizes
	c.replay(c.offline, func(page []tree.Entry) {
		for i, other := range c.counterparts(page) {
			if !c.failed(c.b, other.Path, other.Err) {
				c.compareData(item{a: page[i], b: other})
			}
		}
	})
	c.batches.flush()
	c.compareLinks(c.linkedA, true)
	c.compareLinks(c.linkedB, false)
	return context.Cause(c.ctx)
}

func (c *comparer) differ(path, kind, a, b string) {
	if !c.stopped() {
		c.o.Differ(Difference{c.a.fromTop(path), kind, a, b})
	}
}

func (c *comparer) visit(page []tree.Entry) {
	page = c.dropFailed(c.dropExcluded(c.a, page))
	for i, other := range c.counterparts(page) {
		switch e := &page[i]; {
		case other.IsAbsent():
			c.differ(e.Path, "only_a", e.Type().String(), "")
		case c.failed(c.b, other.Path, other.Err):
		case e.Type() != other.Type():
			c.differ(e.Path, "type", e.Type().String(), other.Type().String())
		case e.IsDir():
			c.Counts.Directories.Add(1)
			c.compareAttrs(e, &other)
			c.findExtras(e.Path)
			c.descend(e.Path, c.visit)
		default:
			c.Counts.Files.Add(1)
			c.compareAttrs(e, &other)
			c.compareFile(item{a: *e, b: other})
		}
	}
}

// findExtras reports what only b has in a directory.
func (c *comparer) findExtras(dir string) {
	c.failed(c.b, c.pathInB(dir), c.b.List(c.pathInB(dir), "", c.inParallel(func(page []tree.Entry) {
		page = c.dropExcluded(c.b, page)
		paths := make([]string, len(page))
		for i := range page {
			paths[i] = c.pathInA(page[i].Path)
		}
		for i, e := range c.stat(c.a, paths) {
			if e.IsAbsent() {
				c.differ(e.Path, "only_b", "", page[i].Type().String())
			}
		}
	})))
}

// attributes are what is compared of any two files of one type.
var attributes = []struct {
	kind string
	same func(a, b *tree.Entry) bool
	show func(e *tree.Entry) string
}{
	{"size", func(a, b *tree.Entry) bool { return a.DataSize() == b.DataSize() }, func(e *tree.Entry) string { return strconv.FormatUint(e.Size, 10) }},
	{"mode", func(a, b *tree.Entry) bool { return a.Mode == b.Mode }, func(e *tree.Entry) string { return fmt.Sprintf("%04o", e.Mode&0o7777) }},
	{"owner", func(a, b *tree.Entry) bool { return a.UID == b.UID && a.GID == b.GID }, func(e *tree.Entry) string { return fmt.Sprintf("%d:%d", e.UID, e.GID) }},
	{"target", func(a, b *tree.Entry) bool { return a.Target == b.Target }, func(e *tree.Entry) string { return strconv.Quote(e.Target) }},
	{"device", func(a, b *tree.Entry) bool { return a.Rdev == b.Rdev }, func(e *tree.Entry) string {
		return fmt.Sprintf("%d:%d", unix.Major(uint64(e.Rdev)), unix.Minor(uint64(e.Rdev)))
	}},
}

func (c *comparer) compareAttrs(a, b *tree.Entry) {
	for _, aspect := range attributes {
		if !aspect.same(a, b) {
			c.differ(a.Path, aspect.kind, aspect.show(a), aspect.show(b))
		}
	}
	if !c.Window.sameTime(a, b) {
		c.differ(a.Path, "mtime", a.Mtime.Time().UTC().Format(time.RFC3339Nano), b.Mtime.Time().UTC().Format(time.RFC3339Nano))
	}
	if !slices.EqualFunc(a.Xattrs, b.Xattrs, tree.SameXattr) {
		c.differ(a.Path, "xattrs", unmatched(a.Xattrs, b.Xattrs), unmatched(b.Xattrs, a.Xattrs))
	}
}

// unmatched names the xattrs that others lacks, or has with another value.
func unmatched(xattrs, others []format.Xattr) string {
	var names []string
	for _, x := range xattrs {
		if !slices.ContainsFunc(others, func(o format.Xattr) bool { return tree.SameXattr(x, o) }) {
			names = append(names, x.Name)
		}
	}
	return fmt.Sprintf("%q", names)
}

func (c *comparer) compareFile(it item) {
	if it.a.Nlink > 1 {
		c.linkedA.Add(record{it.a.InodeKey(), it.a.Path})
	}
	if it.b.Nlink > 1 {
		c.linkedB.Add(record{it.b.InodeKey(), it.a.Path})
	}
	switch {
	case !c.o.Data || it.a.DataSize() != it.b.DataSize():
	case it.a.ArchiveOrder != "" || it.b.ArchiveOrder != "":
		c.offline.Add(record{it.a.ArchiveOrder + it.b.ArchiveOrder, it.a.Path})
	default:
		c.compareData(it)
	}
}

// compareLinks reports the names that are one file on one side only. Names outside the trees do not count.
func (c *comparer) compareLinks(linked *records, inA bool) {
	c.eachLinkPair(linked, func(firstPaths, otherPaths []string) {
		firsts, others := c.stat(c.a, firstPaths), c.stat(c.a, otherPaths)
		if inA {
			firsts, others = c.counterparts(firsts), c.counterparts(others)
		}
		for i, path := range otherPaths {
			if firsts[i].InodeKey() == others[i].InodeKey() {
				continue
			}
			a, b := "one file with "+strconv.Quote(c.a.relative(firstPaths[i])), "apart"
			if !inA {
				a, b = b, a
			}
			c.differ(path, "links", a, b)
		}
	})
}

// eachLinkPair passes pages of pairs, concurrently: the first path with a key, and each other with that key.
func (c *comparer) eachLinkPair(s *records, visit func(firsts, others []string)) {
	var first record
	var firsts, others []string
	start := func(firsts, others []string) { c.movers.start(func() { visit(firsts, others) }) }
	c.check(s.Each(func(r record) {
		if r.key != first.key {
			first = r
			return
		}
		firsts = append(firsts, first.path)
		others = append(others, r.path)
		if len(others) == tree.PageEntries {
			start(firsts, others)
			firsts, others = nil, nil
		}
	}))
	start(firsts, others)
	c.movers.wait()
}
