package transfer

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
)

// maxCandidates bounds the names of one directory that wait in memory to be deleted.
const maxCandidates = 1 << 16

var (
	errNotDeleting = errors.New("nothing more is deleted, because a part of the source could not be copied; mend or exclude that")
	errMounted     = errors.New("it is not deleted, because it lies where another file system is mounted")
)

// A remover takes out of b what does not belong there.
type remover struct{ *copier }

// sweep clears the directories of temporary names and, if that is asked for, of what their sources lack.
// It comes after the copying, so a file that was moved in the source before the run is never missing from the copy.
func sweep(c *copier) {
	c.sweeping.Store(true)
	r, others := remover{c}, c.sharing.othersFailures()
	if c.topIsFile {
		dir, name := tree.Split(c.b.Top)
		source, _ := tree.Split(c.a.Top)
		_ = r.removeLeftovers(dir, tree.PartialName(name), source) // one may be allowed to write in a directory but not to list it
	}
	clean := c.Counts.Failed.Load()+others.GetAll() == 0
	deleting := c.o.Delete && r.isSourceCopied()
	if c.o.Delete && !deleting && c.sharing.isFirst() && !c.stopped() {
		c.Fail(c.b.Label, errNotDeleting)
	}
	c.check(c.dirs.Each(func(dir record) {
		inB, source := c.pathInB(dir.path), sourceOfDirectory(dir)
		// A source that could not be listed says nothing of which partial files are still wanted.
		if c.stopped() || c.hasFailed(inB) || source == "" && clean {
			return
		}
		c.movers.start(func() { c.failed(c.b, inB, r.removeLeftovers(inB, tree.TempPrefix, dir.path)) })
	}))
	if deleting {
		c.movers.wait()
		r.removeExtras()
	}
}

// isSourceCopied reports whether all of the source could be read and written so far. If not, what it seems to lack may have been moved to the rest.
func (r remover) isSourceCopied() bool {
	return r.uncopied.Load()+r.sharing.othersFailures().GetUncopied() == 0
}

// removeLeftovers removes this user's temporary names from a directory, unless its source has them too.
func (r remover) removeLeftovers(dir, prefix, source string) error {
	if r.o.DryRun != nil {
		return nil
	}
	// Only the worker that a file has failed for knows that its partial file is still wanted.
	othersFailed := r.sharing.othersFailures().GetAll() > 0
	return r.b.List(dir, prefix, func(page []tree.Entry) {
		var removals []tree.Change
		for _, e := range page {
			_, name := tree.Split(e.Path)
			_, kept := r.keptPartials.Load(e.Path)
			kept = kept || othersFailed && tree.IsPartial(name)
			ours := tree.IsTemp(name) && !e.IsDir() && (e.UID == r.o.User.UID || r.o.User.UID == 0) && e.Path != r.b.Top
			if ours && !kept && r.stat(r.a, []string{tree.Join(source, name)})[0].IsAbsent() {
				removals = append(removals, tree.Change{Verb: tree.Remove, Entry: tree.Entry{Path: e.Path}})
			}
		}
		r.applyAll(removals, nil)
	})
}

// noteExtras keeps for the sweep the names in the copy of a directoryRecord's directory that this lacks, and reports
// whether it could be listed. It comes before the walk lists the directory. A name that leaves the source after that
// may have gone to one that the walk does not see, so its copy stays until the next run.
func (r remover) noteExtras(dir record) (listed bool) {
	var candidates []string // in a
	var err error
	flush := func() {
		unlisted, failure := r.notListed(dir.path, candidates)
		for _, path := range unlisted {
			r.extras.Add(record{dir.key, path})
		}
		candidates, err = nil, cmp.Or(err, failure)
	}
	inB := r.pathInB(dir.path)
	r.failed(r.b, inB, r.b.ListPaths(inB, func(paths []string) {
		for _, path := range paths {
			candidates = append(candidates, r.pathInA(path))
		}
		// A large directory is thinned out by lookups, or its source would be listed many times over.
		if len(candidates) < maxCandidates {
			return
		}
		candidates = r.notFound(candidates)
		if len(candidates) >= maxCandidates/2 {
			flush()
		}
	}))
	flush()
	return !r.failed(r.a, dir.path, err)
}

// removeExtras deletes what noteExtras has kept, if the source still lacks it.
func (r remover) removeExtras() {
	var dir record
	var group []string
	flush := func() {
		of, paths := dir, group
		group = nil
		if len(paths) > 0 && !r.hasFailed(r.pathInB(of.path)) {
			r.movers.start(func() { r.removeIfAbsent(of, paths) })
		}
	}
	r.check(r.extras.Each(func(extra record) {
		parent, _ := tree.Split(extra.path)
		if next := (record{extra.key, parent}); next != dir || len(group) == maxCandidates {
			flush()
			dir = next
		}
		group = append(group, extra.path)
	}))
	flush()
}

// notListed returns those paths in a directory of a that a whole listing lacks.
func (r remover) notListed(dir string, paths []string) ([]string, error) {
	if len(paths) == 0 || r.stopped() {
		return nil, nil
	}
	unlisted := make(map[string]bool, len(paths))
	for _, path := range paths {
		unlisted[path] = true
	}
	err := r.a.ListPaths(dir, func(listed []string) {
		for _, path := range listed {
			delete(unlisted, path)
		}
	})
	if err != nil {
		return nil, err
	}
	return slices.Sorted(maps.Keys(unlisted)), nil
}

// notFound returns the paths that a lookup in a says do not exist.
func (r remover) notFound(paths []string) (absent []string) {
	for some := range slices.Chunk(paths, tree.PageEntries) {
		for _, e := range r.stat(r.a, some) {
			if e.IsAbsent() {
				absent = append(absent, e.Path)
			}
		}
	}
	return absent
}

// removeIfAbsent deletes the copies of those paths in a directory of a that are proven absent.
// That takes a whole listing that lacks the name, and a lookup that fails to find it, in the very
// directory that was walked. A damaged file system may list a name that it cannot look up, or the
// reverse, and a directory that has been moved away seems to lack every name.
func (r remover) removeIfAbsent(dir record, paths []string) {
	unlisted, err := r.notListed(dir.path, paths)
	if r.failed(r.a, dir.path, err) || len(unlisted) == 0 {
		return
	}
	absent := r.notFound(unlisted)
	now := r.stat(r.a, []string{dir.path})[0]
	if now.Err == nil && now.InodeKey() != sourceOfDirectory(dir) {
		now.Err = tree.ErrChanged
	}
	if r.failed(r.a, dir.path, now.Err) {
		return
	}
	for some := range slices.Chunk(r.dropAliases(dir.path, absent), tree.PageEntries) {
		r.removeAll(some)
	}
}

// dropAliases describes what b has in the place of some absent paths, but for what a name of the source
// leads to as well. A file system that ignores case lists the copy of README as readme, if it was once
// made so.
func (r remover) dropAliases(dir string, absent []string) []tree.Entry {
	extras := slices.DeleteFunc(r.stat(r.b, r.pathsInB(absent)), func(e tree.Entry) bool {
		_, name := tree.Split(e.Path)
		return e.IsAbsent() || tree.IsTemp(name) && !e.IsDir() || r.isExcluded(r.b, &e) // removeLeftovers has let the second stay
	})
	if len(extras) == 0 {
		return nil
	}
	aliased := map[string]bool{}
	for i := range extras {
		if e := &extras[i]; e.IsDir() || e.Nlink == 1 {
			aliased[e.InodeKey()] = false
		}
	}
	err := r.a.ListPaths(dir, func(paths []string) {
		for _, e := range r.stat(r.b, r.pathsInB(paths)) {
			if _, extra := aliased[e.InodeKey()]; extra {
				aliased[e.InodeKey()] = true
			}
		}
	})
	if r.failed(r.a, dir, err) {
		return nil
	}
	return slices.DeleteFunc(extras, func(e tree.Entry) bool { return aliased[e.InodeKey()] })
}

func (r remover) pathsInB(paths []string) []string {
	inB := make([]string, len(paths))
	for i, path := range paths {
		inB[i] = r.pathInB(path)
	}
	return inB
}

// removeAll deletes some entries of b with all that they hold, but for what is excluded. It reports whether all have gone.
func (r remover) removeAll(page []tree.Entry) bool {
	if !r.isSourceCopied() {
		return false
	}
	var removals []tree.Change
	for i := range page {
		e := &page[i]
		if r.isExcluded(r.b, e) || r.failed(r.b, e.Path, r.checkRemovable(e)) || e.IsDir() && !r.empty(e) {
			continue
		}
		removals = append(removals, tree.Change{Verb: tree.Remove, Entry: tree.Entry{Path: e.Path, Mode: e.Mode}})
	}
	removed := r.applyAll(removals, nil)
	r.Counts.Deleted.Add(removed)
	return removed == uint64(len(page))
}

func (r remover) checkRemovable(e *tree.Entry) error {
	path := r.b.relative(e.Path)
	switch {
	case len(e.Path) >= tree.MaxPath:
		return syscall.ENAMETOOLONG
	case slices.ContainsFunc(r.o.Mounts, func(mount string) bool { return tree.IsWithin(path, mount) }):
		return errMounted
	}
	return e.Err
}

// empty deletes what a directory of b holds, and reports whether that was all.
func (r remover) empty(dir *tree.Entry) bool {
	opening, shut := r.openUp(dir)
	if r.stopped() || shut && r.applyAll([]tree.Change{opening}, nil) == 0 {
		return false
	}
	emptied := true
	err := r.b.List(dir.Path, "", func(page []tree.Entry) { emptied = r.removeAll(page) && emptied })
	emptied = !r.failed(r.b, dir.Path, err) && emptied
	if shut && !emptied {
		opening.Mode = dir.Mode
		r.applyAll([]tree.Change{opening}, nil)
	}
	return emptied
}
