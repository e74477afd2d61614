package posix

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/node"
)

// A namer finds paths by following back references in a snapshot.
type namer struct {
	fs     *FS
	snap   node.Snapshot
	viewer Caller
	dirs   map[Ino]prefix
	graves map[Ino]format.Deletion // those of dirs that are deleted
}

// A prefix is a directory's path with its closing slash.
type prefix struct {
	path   string
	hidden bool // from the viewer
}

func newNamer(fs *FS, snap node.Snapshot, viewer Caller) *namer {
	return &namer{fs: fs, snap: snap, viewer: viewer, dirs: map[Ino]prefix{}, graves: map[Ino]format.Deletion{}}
}

// name fills in the paths, and drops the changes that the viewer may not see.
func (n *namer) name(changes []Change) ([]Change, error) {
	visible := changes[:0]
	for _, c := range changes {
		var p prefix
		var err error
		if c.Deleted {
			p, err = n.join(c.deletion.Parent, c.deletion.Name)
		} else {
			p, err = n.path(c.Ino)
		}
		if err != nil {
			return nil, fmt.Errorf("find the path of inode %d: %w", c.Ino, err)
		}
		if c.Path = p.path; !p.hidden {
			visible = append(visible, c)
		}
	}
	return visible, nil
}

// path returns the first of an inode's names that the viewer may see, or ENOENT if it has none.
func (n *namer) path(ino Ino) (p prefix, err error) {
	if ino == format.RootIno {
		return prefix{path: "."}, nil
	}
	found := false
	err = eachLink(n.snap, ino, func(dir Ino, pos uint64) (bool, error) {
		key := dir.Key(format.TypeEntry, pos, 0)
		value, _, err := n.snap.Get(key)
		if err != nil {
			return false, err
		}
		e, err := format.ParseEntry(key, value)
		if err == nil {
			p, err = n.join(dir, e.Name)
		}
		found = true
		return p.hidden, err
	})
	if err == nil && !found {
		err = syscall.ENOENT
	}
	return p, err
}

func (n *namer) join(dir Ino, name string) (prefix, error) {
	p, ok := n.dirs[dir]
	if !ok {
		n.dirs[dir] = prefix{path: "?/", hidden: true} // ends a loop, which only damage could make
		var err error
		if p, err = n.directory(dir); err != nil {
			return p, err
		}
		n.dirs[dir] = p
	}
	return prefix{p.path + name, p.hidden}, nil
}

func (n *namer) directory(dir Ino) (p prefix, err error) {
	if dir != format.RootIno {
		if p, err = n.path(dir); errors.Is(err, syscall.ENOENT) {
			return n.grave(dir)
		}
		p.path += "/"
	}
	if err != nil || p.hidden || n.viewer.UID == 0 {
		return p, err
	}
	in, err := readInode(n.snap, dir)
	if err != nil {
		return p, err
	}
	if err = n.fs.access(n.snap, n.viewer, in, MayRead|MayExecute); errors.Is(err, syscall.EACCES) {
		p.hidden, err = true, nil
	}
	return p, err
}

// grave returns where a deleted directory was. Its permissions have gone, so only root sees into it.
func (n *namer) grave(dir Ino) (prefix, error) {
	value, found, err := n.snap.Get(format.GraveKey(dir))
	if !found { // it expired before the trash was told to keep files for longer
		return prefix{fmt.Sprintf("lost+found/%d/", dir), n.viewer.UID != 0}, err
	}
	d, err := format.ParseDeletion(value)
	if err != nil {
		return prefix{}, err
	}
	n.graves[dir] = d
	p, err := n.join(d.Parent, d.Name)
	return prefix{p.path + "/", n.viewer.UID != 0}, err
}

// Paths returns one current path for each inode, or "" for one that has none.
func (fs *FS) Paths(ctx context.Context, inos []Ino) (paths []string, err error) {
	err = fs.node.Complete(ctx, func(snap node.Snapshot) error {
		n := newNamer(fs, snap, Caller{})
		paths = make([]string, len(inos))
		for i, ino := range inos {
			p, err := n.path(ino)
			if err != nil && !errors.Is(err, syscall.ENOENT) {
				return err
			}
			paths[i] = p.path
		}
		return nil
	})
	return paths, err
}
