package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"maps"
	"os"
	"path"
	"slices"
	"sync"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// List implements repo.Repo. It holds the names of one scatter folder at a time.
// Files that are not named like pieces are left out, so they are never deleted.
func (r *Repo) List(ctx context.Context) iter.Seq2[repo.Entry, error] {
	return func(yield func(repo.Entry, error) bool) {
		topo, marks := r.marks.discoverAll(ctx)
		if topo == nil {
			yield(repo.Entry{}, repo.Wrap(r.name, marks.firstFailure(ctx)))
			return
		}
		byComponent := marks.byComponent()
		for _, g := range r.folders.groups(topo) {
			l := &lister{repo: r, group: g, yield: yield, failed: make([]error, len(g.components)), skip: make([]bool, len(g.components))}
			for block, comp := range g.components {
				// Pieces are read without a mark, but a folder without one may be empty by mistake.
				if m := byComponent[comp]; m.err != nil {
					l.fail(block, m.err)
				}
			}
			if !l.walk(ctx, ".") || !l.checkCoverage(ctx) {
				return
			}
		}
	}
}

// lister lists one group. Its methods return false once the listing is to end.
type lister struct {
	repo   *Repo
	group  *group
	yield  func(repo.Entry, error) bool
	failed []error // by block
	skip   []bool  // by block
}

func (l *lister) fail(block int, err error) {
	l.failed[block] = l.group.components[block].unavailable(err)
	l.skip[block] = l.skip[block] || errors.Is(err, repo.ErrTimeout) || errors.Is(err, repo.ErrForeign)
}

// checkCoverage yields an error if so many components have failed that an object may
// have had no piece in the listing. Without it, a recovery would take a short list for
// the whole repo.
func (l *lister) checkCoverage(ctx context.Context) bool {
	// A disk that was unmounted during the listing has looked empty and given no
	// error, so the marks are read again.
	asked := slices.DeleteFunc(sequence(0, len(l.failed)), func(block int) bool { return l.failed[block] != nil })
	for i, m := range inParallel(asked, func(block int) markResult { return l.repo.marks.readMark(ctx, l.group.components[block]) }) {
		if m.err != nil {
			l.fail(asked[i], m.err)
		}
	}
	failed := func(block int) bool { return l.failed[block] != nil }
	layout := l.repo.marks.layout
	margin := l.group.margin(failed)
	// In a repo with more parity than data, an object written through failures may lie wholly within E components.
	if margin >= 0 && layout.Parity-margin < layout.Data+layout.MinParity || !slices.ContainsFunc(sequence(0, len(l.failed)), failed) {
		return true
	}
	return l.yield(repo.Entry{}, repo.Wrap(l.repo.name, fmt.Errorf("too many components have failed to list every object: %w", cmp.Or(l.failed...))))
}

func (l *lister) walk(ctx context.Context, sub string) bool {
	files, folders := l.merge(ctx, sub)
	for name, blocks := range files {
		entry, found := l.describe(ctx, sub, name, blocks)
		if ctx.Err() != nil {
			break
		}
		if found && !l.yield(entry, nil) {
			return false
		}
	}
	if err := ctx.Err(); err != nil {
		l.yield(repo.Entry{}, err)
		return false
	}
	for _, name := range slices.Sorted(maps.Keys(folders)) {
		if !l.walk(ctx, path.Join(sub, name)) {
			return false
		}
	}
	return true
}

// merge reads one folder in all the blocks, and says which hold each piece name.
func (l *lister) merge(ctx context.Context, sub string) (files map[pieceName][]int, folders map[string]bool) {
	files, folders = map[pieceName][]int{}, map[string]bool{}
	listings := inParallel(sequence(0, len(l.skip)), func(block int) listing {
		if l.skip[block] {
			return listing{}
		}
		found, err := l.repo.folders.readFolder(ctx, l.group.components[block].folder, sub)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			l.fail(block, err)
		}
		return found
	})
	for block, found := range listings {
		if found.marked && sub != "." {
			continue // a component of another set, made inside this one
		}
		for _, name := range found.pieces {
			files[name] = append(files[name], block)
		}
		for _, name := range found.folders {
			folders[name] = true
		}
	}
	return files, folders
}

// describe makes an entry of the pieces with one name, unless they have gone.
func (l *lister) describe(ctx context.Context, sub string, name pieceName, blocks []int) (entry repo.Entry, found bool) {
	entry = repo.Entry{Kind: repo.Unidentified, ID: name.id, Placement: l.placementForDelete(sub, name)}
	if name.temp != (token{}) {
		entry.Kind = repo.Leftover
	}
	for _, block := range blocks {
		if l.skip[block] {
			found = true
			continue
		}
		comp := l.group.components[block]
		f, err := call(ctx, comp.folder, l.repo.folders.limits.read, func() (pieceFile, error) { return inspect(path.Join(comp.path, sub), name) })
		found = found || !errors.Is(err, fs.ErrNotExist)
		if err != nil && mayBeTransient(err) {
			l.fail(block, err)
		}
		if f.info == nil {
			continue
		}
		entry.Size += f.info.Size()
		if f.info.ModTime().After(entry.ModTime) {
			entry.ModTime = f.info.ModTime()
		}
		if f.archive == l.repo.marks.self.Archive && f.id == name.id && f.attempt == name.attempt && f.codec == codecCauchy {
			entry.Kind, entry.Placement, entry.Size = repo.Object, f.encode(), f.size
			entry.Incomplete, entry.Degraded = len(blocks) < f.data, len(blocks) < f.pieces()
			break
		}
	}
	return entry, found
}

// placementForDelete makes a placement that deletes the files of one name in this group.
func (l *lister) placementForDelete(sub string, name pieceName) repo.Placement {
	g := l.group
	widest := slices.MaxFunc(g.shapes, func(a, b shape) int { return cmp.Compare(a.blocks(), b.blocks()) })
	return placement{
		codec: codecNone, data: widest.Data, parity: widest.Parity, pod: g.components[0].at.Pod, cap: g.components[0].at.Cap,
		attempt: name.attempt, temp: name.temp, set: g.set.ID, root: g.set.Root, sub: sub,
	}.encode()
}

func inspect(dir string, name pieceName) (pieceFile, error) {
	file := path.Join(dir, name.String())
	if name.temp == (token{}) {
		return readTrailer(file)
	}
	info, err := os.Stat(file)
	return pieceFile{info: info}, err
}

type listing struct {
	pieces  []pieceName
	folders []string
	marked  bool
}

// readFolder reads in batches, so that a large folder is not taken for a hung one.
func (ft *folderTable) readFolder(ctx context.Context, f *folder, sub string) (found listing, err error) {
	dir, err := call(ctx, f, ft.limits.read, func() (*os.File, error) { return os.Open(path.Join(f.path, sub)) })
	if err != nil {
		return found, err
	}
	// A read that was given up may still be running, and Close would take its buffer away.
	var inUse sync.Mutex
	defer func() {
		go func() {
			inUse.Lock()
			defer inUse.Unlock()
			closeQuietly(dir)
		}()
	}()
	for {
		entries, err := call(ctx, f, ft.limits.read, func() ([]fs.DirEntry, error) {
			inUse.Lock()
			defer inUse.Unlock()
			return dir.ReadDir(1024)
		})
		for _, e := range entries {
			if name, ok := parsePieceName(e.Name()); ok && !e.IsDir() {
				found.pieces = append(found.pieces, name)
			} else if e.IsDir() && !slices.Contains(systemFolders, e.Name()) {
				found.folders = append(found.folders, e.Name())
			}
			found.marked = found.marked || e.Name() == markName
		}
		if errors.Is(err, io.EOF) {
			return found, nil
		} else if err != nil {
			return found, err
		}
	}
}

// systemFolders are the folders that file systems make for themselves.
var systemFolders = []string{lostAndFound, ".zfs", ".snapshot", ".snapshots"}
