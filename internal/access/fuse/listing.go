package fuse

import (
	"sync"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// listings has the pass that each open directory is making. An offset is an entry's
// position, which never changes, so it is also valid in any other pass.
type listings struct {
	mu   sync.Mutex
	open map[uint64]*fs.Listing
	last uint64
}

// at returns a handle's listing, for a read at an offset. The kernel sends one such read at a time.
func (t *listings) at(handle, offset uint64) *fs.Listing {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]*fs.Listing{}
	}
	if offset == 0 || t.open[handle] == nil {
		t.open[handle] = &fs.Listing{}
	}
	return t.open[handle]
}

func (fsys *fileSystem) OpenDir(_ cancel, _ *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	fsys.listings.mu.Lock()
	defer fsys.listings.mu.Unlock()
	fsys.listings.last++
	out.Fh = fsys.listings.last
	return gofuse.OK
}

func (fsys *fileSystem) ReleaseDir(in *gofuse.ReleaseIn) {
	fsys.listings.mu.Lock()
	defer fsys.listings.mu.Unlock()
	delete(fsys.listings.open, in.Fh)
}

func (fsys *fileSystem) ReadDir(_ cancel, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	const smallestEntry = 32
	return fsys.list(in, smallestEntry, func(e format.Dirent) bool { return out.AddDirEntry(dirEntry(e)) })
}

// ReadDirPlus puts its entries on the books only once it has them all. A loss has to
// wait for the kernel to know each inode on the books, and this may wait for that lock.
func (fsys *fileSystem) ReadDirPlus(_ cancel, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	const smallestEntry = 160
	type listed struct {
		name string
		attr inode.Attr
		slot *gofuse.EntryOut
	}
	var all []listed
	status := fsys.list(in, smallestEntry, func(e format.Dirent) bool {
		slot := out.AddDirLookupEntry(dirEntry(e))
		if slot == nil || e.Pos <= parentPos {
			return slot != nil
		}
		// On failure the name goes alone, and a lookup of it gets the error.
		if a, err := fsys.session(&in.InHeader).LookupEntry(fsys.ctx, format.Ino(in.NodeId), e); err == nil {
			all = append(all, listed{e.Name, a, slot})
		}
		return true
	})
	for i := range all {
		e := &all[i]
		fsys.kernel.entry(&in.InHeader, e.name, &e.attr, found, e.slot)
	}
	return status
}

// The positions of "." and "..". Those of real entries are far higher.
const selfPos, parentPos = 1, 2

func dirEntry(e format.Dirent) gofuse.DirEntry {
	return gofuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: uint32(e.Type), Off: e.Pos}
}

func (fsys *fileSystem) list(in *gofuse.ReadIn, smallestEntry int, add func(format.Dirent) bool) gofuse.Status {
	dir := format.Ino(in.NodeId)
	entries, err := fsys.session(&in.InHeader).List(fsys.ctx, fsys.listings.at(in.Fh, in.Offset), dir, in.Offset, int(in.Size)/smallestEntry)
	if err == nil && in.Offset < parentPos {
		var parent format.Ino
		parent, err = fsys.session(&in.InHeader).Parent(fsys.ctx, dir)
		dots := []format.Dirent{
			{Name: ".", Ino: dir, Type: format.Directory, Pos: selfPos},
			{Name: "..", Ino: parent, Type: format.Directory, Pos: parentPos},
		}
		entries = append(dots[in.Offset:], entries...)
	}
	if err != nil {
		return fsys.dirStatus(&in.InHeader, err)
	}
	for _, e := range entries {
		if !add(e) {
			break
		}
	}
	return gofuse.OK
}
