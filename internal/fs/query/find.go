package query

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/query/search"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Filter picks the files that pass all its tests. The zero Filter picks all.
type Filter struct {
	Sizes  []search.Sizes
	Mtimes []search.Times
	Names  []search.Glob
	Xattrs []XattrTest
	// A file must have one of the values in each of these lists that is not empty.
	Types      []format.FileType
	States     []inode.State
	UIDs, GIDs []uint32
	Archive    ArchiveTests
	Retention  RetentionTests
	Fixity     FixityTests
	// MinDepth and Depths limit the search to names of some depths. The start has depth 0.
	MinDepth int
	// Depths is how many levels to search, counting the start's; 0 for all.
	Depths int
}

// An XattrTest asks for an extended attribute that the viewer may read.
type XattrTest struct {
	Name string
	// Value must be its whole value, if HasValue is set.
	Value    []byte
	HasValue bool
}

// Check refuses a filter that can only be a mistake.
func (f *Filter) Check() error {
	for _, x := range f.Xattrs {
		if inode.CheckXattrName(x.Name) != nil {
			return fmt.Errorf("%q cannot be the name of an xattr; write it like user.project", x.Name)
		}
	}
	for _, state := range f.States {
		if _, known := copyClasses[state]; !known && state != inode.StateNew {
			return fmt.Errorf("%q is not a state; use new, modified, archived, partial or offline", state)
		}
	}
	if f.MinDepth < 0 || f.Depths < 0 {
		return fmt.Errorf("a depth cannot be negative")
	}
	return f.Archive.check()
}

// A Search asks for the names at and below a path that pass a filter.
type Search struct {
	// Path is from the root. No symlink is followed.
	Path string
	// Name is what Filter.Names take the start to be called.
	Name string
	Filter
	// Attrs asks for each file's attributes.
	Attrs bool
}

// A Found is a name that passed a search, or one that could not be looked at.
type Found struct {
	// Below is the path from the start; empty for the start itself.
	Below string
	// Attr has only Ino and the type, unless the search asked for Attrs.
	inode.Attr
	// Failure, unless 0, is all that there is to say of the path.
	Failure syscall.Errno
}

// A finder is a search under way.
type finder struct {
	*userView
	Search
	matchers []*search.Matcher
	stats    bool           // inodes must be read
	config   *config.Config // if there are tests of the archive
	paths    pathBuilder
	each     func(*Found) error
}

// Find passes on each name that a search picks, in no set order. It sees all
// that any node finished before the call. The Found is valid only until each returns.
func (v View) Find(ctx context.Context, q Search, each func(*Found) error) (err error) {
	if err := q.Check(); err != nil {
		return err
	}
	f := &finder{Search: q, each: each}
	f.stats = q.Attrs || q.Archive.Any() || q.Retention.Any() || q.Fixity.Any() || len(q.Sizes)+len(q.Mtimes)+len(q.Xattrs)+len(q.States)+len(q.UIDs)+len(q.GIDs) > 0
	for _, glob := range q.Names {
		f.matchers = append(f.matchers, glob.Compile())
	}
	f.userView, err = v.newUserView(ctx)
	if err != nil {
		return err
	}
	if err := f.readPolicy(); err != nil {
		return err
	}
	top, err := f.findStart()
	if err != nil || top.kind != format.Directory || q.Depths == 1 {
		return err
	}
	start, err := f.begin(top.ino, 0)
	if err != nil {
		return err
	}
	var plan *source
	if err := f.read(func() (err error) { plan, err = f.plan(start); return err }); err != nil {
		return err
	}
	if plan == nil {
		return f.walkFrom(start)
	}
	return f.visit(plan.inos)
}

// readPolicy reads the configuration, if a test needs it. That is in no index, so the search's snapshot may lack the latest.
func (f *finder) readPolicy() error {
	if !f.Archive.Any() && !f.Fixity.Any() {
		return nil
	}
	err := f.store.Node.ReadCommitted(f.ctx, func(snap node.Snapshot) (err error) {
		f.config, err = inode.ReadConfig(snap)
		return err
	})
	if err != nil {
		return err
	}
	if err := f.Archive.checkRepos(f.config); err != nil {
		return err
	}
	// Neither are sums and damage to objects, so the search starts from a snapshot that has this commit.
	return f.refresh(func() error { return nil })
}

func (f *finder) findStart() (top step, err error) {
	var p page
	err = f.read(func() error {
		top, err = f.resolve(f.Path)
		p.reset()
		if err == nil && (top.failure != 0 || f.wants([]byte(f.Name), top.kind)) {
			p.steps = append(p.steps, top)
			err = f.filterPage(&p)
		}
		return err
	})
	if err == nil && top.failure != 0 {
		return top, f.each(&Found{Failure: top.failure})
	} else if err != nil {
		return top, err
	}
	return top, f.report(&p)
}

func (f *finder) walker(start *folder) walker {
	w := walker{start: start, at: start, wants: f.wants}
	if f.Depths > 0 {
		w.maxDepth = new(f.Depths - 1)
	}
	return w
}

func (f *finder) walkFrom(start *folder) error {
	return f.walk(f.walker(start), func(p *page) error {
		if f.stats {
			if err := f.fill(p); err != nil {
				return err
			}
		}
		return f.filterPage(p)
	}, f.report)
}

// wants applies the tests that a directory's entry can answer.
func (f *finder) wants(name []byte, kind format.FileType) bool {
	for _, m := range f.matchers {
		if !m.Match(name) {
			return false
		}
	}
	return among(f.Types, kind)
}

func among[T comparable](values []T, v T) bool { return len(values) == 0 || slices.Contains(values, v) }

// filterPage drops the steps that have nothing to report.
func (f *finder) filterPage(p *page) error {
	kept, archive := 0, f.newArchiveFilter()
	for i := range p.steps {
		st := &p.steps[i]
		keep := st.role != roleLeft
		if st.in != nil {
			var err error
			keep, err = f.passesAll(st, archive)
			if err != nil {
				return err
			}
		}
		if keep {
			p.steps[kept], kept = *st, kept+1
		}
	}
	p.steps = p.steps[:kept]
	return nil
}

func (f *finder) passesAll(st *step, archive *archiveFilter) (bool, error) {
	if passes := f.passes(st.in); !passes || len(f.Xattrs) == 0 && !f.Archive.Any() && !f.Fixity.onSums() {
		return passes, nil
	}
	in := &inode.Inode{Ino: st.ino, Inode: *st.in}
	if has, err := f.hasXattrs(in); err != nil || !has {
		return false, err
	}
	if has, err := f.hasSum(in); err != nil || !has {
		return false, err
	}
	return archive.passes(in)
}

// passes applies the tests that an inode can answer.
func (f *finder) passes(in *format.Inode) bool {
	size := in.Size
	if in.Type() == format.Directory {
		size = blockdev.BlockSize
	}
	for _, sizes := range f.Sizes {
		if !sizes.Has(size) {
			return false
		}
	}
	for _, times := range f.Mtimes {
		if !times.Has(in.Mtime) {
			return false
		}
	}
	if !f.Archive.passesInode(in) || !f.Retention.passes(in) || !f.Fixity.passesInode(in) {
		return false
	}
	return among(f.UIDs, in.UID) && among(f.GIDs, in.GID) && (len(f.States) == 0 || slices.Contains(f.States, inode.StateOf(in)))
}

func (f *finder) hasXattrs(in *inode.Inode) (bool, error) {
	for _, x := range f.Xattrs {
		value, found, err := f.store.ReadXattr(f.snap, in, x.Name)
		if !found || x.HasValue && !bytes.Equal(value, x.Value) || strings.HasPrefix(x.Name, "trusted.") && f.viewer.UID != 0 {
			return false, err
		}
		if strings.HasPrefix(x.Name, "user.") {
			if allowed, err := f.may(in, inode.MayRead); !allowed {
				return false, err
			}
		}
	}
	return true, nil
}

// report follows GNU find. In a directory that can be listed but not searched,
// names pass the tests that need no inode, and each subdirectory is a failure too.
func (f *finder) report(p *page) error {
	var found Found
	for i := range p.steps {
		st := &p.steps[i]
		shown := st.role == roleName && (st.dir == nil && f.MinDepth == 0 || st.dir != nil && st.dir.depth+1 >= f.MinDepth)
		below := f.paths.path(st.dir, st.name)
		if st.failure != 0 && (st.kind == format.Directory || f.stats && shown) {
			if err := f.each(&Found{Below: below, Failure: st.failure}); err != nil {
				return err
			}
		}
		if !shown || f.stats && st.in == nil {
			continue
		}
		found = Found{Below: below, Attr: inode.Attr{Ino: st.ino, Mode: uint32(st.kind)}}
		if f.Attrs {
			found.Attr = inode.AttrOf(st.ino, st.in)
		}
		if err := f.each(&found); err != nil {
			return err
		}
	}
	return nil
}
