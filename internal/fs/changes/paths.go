package changes

import (
	"errors"
	"fmt"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// PagePathBytes is about the most that the paths of one page of an answer add up to.
const PagePathBytes = 2 << 20

// A Path leads from the root to a name. It shares its directories with other paths
// from the same snapshot, since to spell them all would take the square of a tree's
// depth. So spell one only when it is used. The zero Path is empty.
type Path struct {
	dir  *namedDir // nil for a path with no slash
	name string
}

// A namedDir is a directory that a PathResolver has met. It never changes.
type namedDir struct {
	Path
	// length is that of its path with a closing slash; 0 for the root.
	length int
	// hidden says that the viewer may not see what it holds.
	hidden bool
	// deletion is set if it has been deleted.
	deletion *format.Deletion
}

// Len returns the length of the path.
func (p Path) Len() int {
	if p.dir == nil {
		return len(p.name)
	}
	return p.dir.length + len(p.name)
}

// String spells the path.
func (p Path) String() string { return p.Tail(p.Len()) }

// Tail spells the path's last bytes, up to a limit.
func (p Path) Tail(limit int) string {
	spelt := make([]byte, min(limit, p.Len()))
	for rest := spelt; len(rest) > 0; p = p.dir.Path {
		n := min(len(rest), len(p.name))
		copy(rest[len(rest)-n:], p.name[len(p.name)-n:])
		if n == len(rest) {
			break
		}
		rest[len(rest)-n-1] = '/'
		rest = rest[:len(rest)-n-1]
	}
	return string(spelt)
}

// Hidden reports whether the path lies in a directory that the viewer may not list.
func (p Path) Hidden() bool { return p.dir != nil && p.dir.hidden }

// asDir returns the directory that a path leads to.
func (p Path) asDir() *namedDir { return &namedDir{Path: p, length: p.Len() + 1, hidden: p.Hidden()} }

// A PathResolver finds paths by following back references in a snapshot.
type PathResolver struct {
	store  *inode.Store
	Snap   node.Snapshot
	viewer inode.Caller
	dirs   map[format.Ino]*namedDir
}

// NewPathResolver returns a resolver for one snapshot, which marks as hidden what the viewer may not see.
func NewPathResolver(store *inode.Store, snap node.Snapshot, viewer inode.Caller) *PathResolver {
	return &PathResolver{store: store, Snap: snap, viewer: viewer, dirs: map[format.Ino]*namedDir{}}
}

// FillPaths drops the changes that the viewer may not see, and with spell fills in the
// paths of the others. It ends the page early once those are long.
func (n *PathResolver) FillPaths(page *Page, spell bool) error {
	visible, size := page.Changes[:0], 0
	for _, c := range page.Changes {
		if size >= PagePathBytes {
			page.Next, page.More = visible[len(visible)-1].Cursor, true
			break
		}
		var p Path
		var err error
		if c.Deleted {
			p, err = n.Join(c.deletion.Parent, c.deletion.Name)
		} else {
			p, err = n.Path(c.Ino)
		}
		if err != nil {
			return fmt.Errorf("find the path of inode %d: %w", c.Ino, err)
		}
		if p.Hidden() {
			continue
		}
		if spell {
			c.Path = p.String()
		}
		visible, size = append(visible, c), size+len(c.Path)
	}
	page.Changes = visible
	return nil
}

// Path returns the first of an inode's names that the viewer may see, or ENOENT if it has none.
func (n *PathResolver) Path(ino format.Ino) (p Path, err error) {
	if ino == format.RootIno {
		return Path{name: "."}, nil
	}
	found := false
	err = inode.EachLink(n.Snap, ino, func(dir format.Ino, pos uint64) (bool, error) {
		name, err := n.entryName(dir, pos)
		if err == nil {
			p, err = n.Join(dir, name)
		}
		found = true
		return p.Hidden(), err
	})
	if err == nil && !found {
		err = syscall.ENOENT
	}
	return p, err
}

func (n *PathResolver) entryName(dir format.Ino, pos uint64) (string, error) {
	key := dir.Key(format.TypeEntry, pos, 0)
	value, _, err := n.Snap.Get(key)
	if err != nil {
		return "", err
	}
	e, err := format.ParseEntry(key, value)
	return e.Name, err
}

// Join returns the path of a name in a directory, which may have been deleted.
func (n *PathResolver) Join(dir format.Ino, name string) (Path, error) {
	d, err := n.directory(dir)
	return Path{d, name}, err
}

// An ancestor is a directory on the way up, with its place in the next.
type ancestor struct {
	ino format.Ino
	inode.Place
	// deleted is set if the directory has no name, and deletion if it is still known where it was.
	deleted  bool
	deletion *format.Deletion
}

// directory climbs to a directory that is known, and names those on the way back down.
func (n *PathResolver) directory(dir format.Ino) (*namedDir, error) {
	if known := n.dirs[dir]; known != nil {
		return known, nil
	}
	var way []ancestor
	var above *namedDir
	for met := map[format.Ino]bool{}; above == nil; above = n.dirs[dir] {
		if met[dir] { // a loop, which only damage could make
			above = Path{name: "?"}.asDir()
			above.hidden = true
			break
		}
		r, err := n.ancestorOf(dir)
		if err != nil {
			return nil, err
		}
		met[dir], way, dir = true, append(way, r), r.Dir
		if r.ino == format.RootIno || r.deleted && r.deletion == nil {
			break
		}
	}
	for _, r := range slices.Backward(way) {
		var err error
		above, err = n.resolveChild(r, above)
		if err != nil {
			return nil, err
		}
	}
	return above, nil
}

// ancestorOf returns where a directory is or was.
func (n *PathResolver) ancestorOf(dir format.Ino) (r ancestor, err error) {
	r.ino = dir
	if dir == format.RootIno {
		return r, nil
	}
	above, pos, err := inode.FirstLink(n.Snap, dir)
	if err == nil {
		r.Dir = above
		r.Name, err = n.entryName(above, pos)
	}
	if !errors.Is(err, syscall.ENOENT) {
		return r, err
	}
	r.deleted = true
	value, found, err := n.Snap.Get(format.DeletedDirKey(dir))
	if !found { // it expired before the trash was told to keep files for longer
		r.Name = fmt.Sprintf("lost+found/%d", dir)
		return r, err
	}
	d, err := format.ParseDeletion(value)
	r.Place, r.deletion = inode.Place{Dir: d.Parent, Name: d.Name}, &d
	return r, err
}

// resolveChild names a directory, once the one above it has been.
func (n *PathResolver) resolveChild(r ancestor, above *namedDir) (*namedDir, error) {
	d := Path{above, r.Name}.asDir()
	if r.ino == format.RootIno {
		d.length = 0
	}
	switch {
	case r.deleted:
		// Its permissions have gone, so only root sees into it.
		d.deletion, d.hidden = r.deletion, n.viewer.UID != 0
	case !d.hidden && n.viewer.UID != 0:
		in, err := inode.Read(n.Snap, r.ino)
		if err == nil {
			err = n.store.CheckAccess(n.Snap, n.viewer, in, inode.MayRead|inode.MayExecute)
		}
		d.hidden = errors.Is(err, syscall.EACCES)
		if err != nil && !d.hidden {
			return nil, err
		}
	}
	n.dirs[r.ino] = d
	return d, nil
}

// NameOnly returns a path of one name, for a file whose directory is not known.
func NameOnly(name string) Path { return Path{name: name} }

// DeletedDirs counts the deleted directories at the end of the path.
func (p Path) DeletedDirs() (count int) {
	for dir := p.dir; dir != nil && dir.deletion != nil; dir = dir.dir {
		count++
	}
	return count
}

// DeletedDir describes one of the DeletedDirs, counting from 0 for the innermost.
func (p Path) DeletedDir(level int) *format.Deletion {
	dir := p.dir
	for range level {
		dir = dir.dir
	}
	return dir.deletion
}
