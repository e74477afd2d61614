package volumetree

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Stat implements lane.Volume.
func (v *Tree) Stat(paths []string) ([]tree.Entry, error) {
	c := cursor{Tree: v}
	needsCopy := map[string]bool{}
	page := tree.StatPage(paths, func(path string) (e tree.Entry) {
		ino, err := c.resolve(path)
		e, needsCopy[path] = v.inspect(ino, path, err)
		return e
	})
	v.markLost(page, needsCopy)
	return page, nil
}

// markLost looks up what the catalogue knows of the copies of the files that need one.
func (v *Tree) markLost(page []tree.Entry, needsCopy map[string]bool) {
	var files []*tree.Entry
	var inos []format.Ino
	for i := range page {
		if needsCopy[page[i].Path] {
			files = append(files, &page[i])
			inos = append(inos, format.Ino(page[i].Ino))
		}
	}
	if len(inos) == 0 {
		return
	}
	found, err := v.copies.Assess(v.ctx, inos)
	for i, e := range files {
		if err != nil {
			e.Err = fmt.Errorf("look up its copies: %w", err)
		} else {
			e.Lost = found[i].Damage == copies.DamageDataLost
		}
	}
}

// ListPage returns the entries after a position, and where to go on; 0 at the end.
func (v *Tree) ListPage(dir, prefix string, after uint64) (page []tree.Entry, next uint64, err error) {
	ino, err := (&cursor{Tree: v}).resolve(dir)
	if err != nil {
		return nil, 0, err
	}
	names, err := v.session.ReadDir(v.ctx, ino, after, tree.PageEntries)
	size := 0
	for i, name := range names {
		if strings.HasPrefix(name.Name, prefix) {
			if e := v.describeName(ino, name, tree.Join(dir, name.Name)); !e.IsAbsent() {
				page = append(page, e)
				size += e.WireSize()
			}
		}
		if size >= tree.PageBytes || i == tree.PageEntries-1 {
			return page, name.Pos, err
		}
	}
	return page, 0, err
}

// ListPathsPage implements lane.Volume.
func (v *Tree) ListPathsPage(dir string, after uint64) (page []tree.Entry, next uint64, err error) {
	ino, err := (&cursor{Tree: v}).resolve(dir)
	if err != nil {
		return nil, 0, err
	}
	names, err := v.session.ReadDir(v.ctx, ino, after, tree.PageEntries)
	for _, name := range names {
		page = append(page, tree.Entry{Path: tree.Join(dir, name.Name)})
	}
	if len(names) == tree.PageEntries {
		next = names[len(names)-1].Pos
	}
	return page, next, err
}

// describeName describes a name that was listed. If its inode has gone since, another may have
// been renamed onto it. Without a second look, a name that existed throughout would be left out.
func (v *Tree) describeName(dir format.Ino, name format.Dirent, path string) tree.Entry {
	e := v.describe(name.Ino, path, nil)
	if e.IsAbsent() {
		now, err := v.session.LookupName(v.ctx, dir, name.Name)
		return v.describe(now.Ino, path, err)
	}
	return e
}

// describe returns the entry of an inode, or one with err if looking for the inode gave that.
func (v *Tree) describe(ino format.Ino, path string, err error) tree.Entry {
	e, _ := v.inspect(ino, path, err)
	return e
}

// inspect is describe, and also reports whether some data is offline or bad, and so needs a copy.
func (v *Tree) inspect(ino format.Ino, path string, err error) (e tree.Entry, needsCopy bool) {
	var d fs.Description
	if err == nil {
		d, err = v.session.Copier().Describe(v.ctx, ino)
	}
	if errors.Is(err, syscall.ESTALE) {
		err = syscall.ENOENT
	}
	if err != nil {
		return tree.Entry{Path: path, Err: err}, false
	}
	e = tree.Entry{
		Path: path, Stamp: stampOfAttr(&d.Attr), Mode: d.Mode, UID: d.UID, GID: d.GID, Nlink: d.Nlink, Rdev: d.Rdev,
		Atime: tree.TimeOf(d.Atime), Target: d.Target, Xattrs: d.Xattrs,
	}
	if d.OfflineBytes > 0 {
		e.ArchiveOrder = string(binary.BigEndian.AppendUint64(d.First.Object[:], d.First.At))
	}
	return e, d.OfflineBytes > 0 || d.BadBlocks > 0
}

func stampOfAttr(a *inode.Attr) tree.Stamp {
	return tree.Stamp{Ino: uint64(a.Ino), Size: a.Size, Mtime: tree.TimeOf(a.Mtime), Ctime: tree.TimeOf(a.Ctime)}
}
