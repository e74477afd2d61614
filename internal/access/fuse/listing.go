package fuse

import (
	"sync"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

// listings has the pass that each open directory is making. An offset is an entry's
// position, which never changes, so it is also valid in any other pass.
type listings struct {
	mu   sync.Mutex
	open map[uint64]*core.Listing
	last uint64
}

// at returns a handle's listing, for a read at an offset. The kernel sends one such read at a time.
func (t *listings) at(handle, offset uint64) *core.Listing {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]*core.Listing{}
	}
	if offset == 0 || t.open[handle] == nil {
		t.open[handle] = &core.Listing{}
	}
	return t.open[handle]
}

func (fs *fileSystem) OpenDir(_ cancel, _ *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	fs.listings.mu.Lock()
	defer fs.listings.mu.Unlock()
	fs.listings.last++
	out.Fh = fs.listings.last
	return gofuse.OK
}

func (fs *fileSystem) ReleaseDir(in *gofuse.ReleaseIn) {
	fs.listings.mu.Lock()
	defer fs.listings.mu.Unlock()
	delete(fs.listings.open, in.Fh)
}

func (fs *fileSystem) ReadDir(_ cancel, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	const smallestEntry = 32
	return fs.list(in, smallestEntry, func(e core.Dirent) bool { return out.AddDirEntry(dirEntry(e)) })
}

// ReadDirPlus puts its entries on the books only once it has them all. A loss has to
// wait for the kernel to know each inode on the books, and this may wait for that lock.
func (fs *fileSystem) ReadDirPlus(_ cancel, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	const smallestEntry = 160
	type listed struct {
		name string
		attr core.Attr
		slot *gofuse.EntryOut
	}
	var all []listed
	status := fs.list(in, smallestEntry, func(e core.Dirent) bool {
		slot := out.AddDirLookupEntry(dirEntry(e))
		if slot == nil || e.Pos <= parentPos {
			return slot != nil
		}
		// On failure the name goes alone, and a lookup of it gets the error.
		if a, err := fs.client.LookupEntry(fs.ctx, core.Ino(in.NodeId), e); err == nil {
			all = append(all, listed{e.Name, a, slot})
		}
		return true
	})
	for i := range all {
		e := &all[i]
		fs.kernel.entry(&in.InHeader, e.name, &e.attr, found, e.slot)
	}
	return status
}

// The positions of "." and "..". Those of real entries are far higher.
const selfPos, parentPos = 1, 2

func dirEntry(e core.Dirent) gofuse.DirEntry {
	return gofuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: uint32(e.Type), Off: e.Pos}
}

func (fs *fileSystem) list(in *gofuse.ReadIn, smallestEntry int, add func(core.Dirent) bool) gofuse.Status {
	dir := core.Ino(in.NodeId)
	entries, err := fs.client.List(fs.ctx, fs.listings.at(in.Fh, in.Offset), dir, in.Offset, int(in.Size)/smallestEntry)
	if err == nil && in.Offset < parentPos {
		var parent core.Ino
		parent, err = fs.client.Parent(fs.ctx, dir)
		dots := []core.Dirent{
			{Name: ".", Ino: dir, Type: core.Directory, Pos: selfPos},
			{Name: "..", Ino: parent, Type: core.Directory, Pos: parentPos},
		}
		entries = append(dots[in.Offset:], entries...)
	}
	if err != nil {
		return fs.dirStatus(&in.InHeader, err)
	}
	for _, e := range entries {
		if !add(e) {
			break
		}
	}
	return gofuse.OK
}
