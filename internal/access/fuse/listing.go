package fuse

import (
	"context"
	"sync"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// listings has the pass that each open directory is making. An offset is an entry's
// position, which never changes, so it is also valid in any other pass.
type listings struct {
	// ctx ends when the mount stops.
	ctx      context.Context
	sessions sessions

	mu   sync.Mutex
	open map[uint64]*listing
	last uint64
}

type listing struct {
	fs.Listing
	preloader
}

func (t *listings) newHandle() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last++
	return t.last
}

func (t *listings) release(handle uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if l := t.open[handle]; l != nil {
		l.stop()
	}
	delete(t.open, handle)
}

// at returns a handle's listing, for a read at an offset. The kernel sends one such read at a time.
func (t *listings) at(handle, offset uint64) *listing {
	t.mu.Lock()
	defer t.mu.Unlock()
	if offset == 0 || t.open[handle] == nil {
		t.open[handle] = &listing{}
	}
	return t.open[handle]
}

func (fsys *fileSystem) OpenDir(_ cancel, _ *gofuse.OpenIn, out *gofuse.OpenOut) gofuse.Status {
	out.Fh = fsys.listings.newHandle()
	return gofuse.OK
}

func (fsys *fileSystem) ReleaseDir(in *gofuse.ReleaseIn) { fsys.listings.release(in.Fh) }

func (fsys *fileSystem) ReadDir(_ cancel, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	const smallestEntry = 32
	err := fsys.listings.read(in, smallestEntry, func(e format.Dirent) bool { return out.AddDirEntry(dirEntry(e)) })
	return fsys.dirStatus(&in.InHeader, err)
}

// ReadDirPlus records its entries only once it has them all. A revocation waits for the kernel to
// know each inode that is recorded, and the lookup of a later entry may be waiting for that revocation.
func (fsys *fileSystem) ReadDirPlus(_ cancel, in *gofuse.ReadIn, out *gofuse.DirEntryList) gofuse.Status {
	const smallestEntry = 160
	type listed struct {
		name string
		attr inode.Attr
		slot *gofuse.EntryOut
	}
	all := make([]listed, 0, in.Size/smallestEntry)
	var last uint64
	err := fsys.listings.read(in, smallestEntry, func(e format.Dirent) bool {
		slot := out.AddDirLookupEntry(dirEntry(e))
		if slot == nil || e.Pos <= parentPos {
			return slot != nil
		}
		// On failure the name goes alone, and a lookup of it gets the error.
		if a, err := fsys.sessions.caller(&in.InHeader).LookupEntry(fsys.ctx, format.Ino(in.NodeId), e); err == nil {
			all, last = append(all, listed{e.Name, a, slot}), e.Pos
		}
		return true
	})
	status := fsys.dirStatus(&in.InHeader, err)
	fsys.listings.preload(in, len(all), last)
	for i := range all {
		e := &all[i]
		fsys.cache.Entry(&in.InHeader, e.name, &e.attr, kernelcache.Found, e.slot)
	}
	return status
}

// preload follows a read that has listed some entries with their attributes, up to a position.
func (t *listings) preload(in *gofuse.ReadIn, count int, last uint64) {
	if count == 0 {
		return
	}
	dir := format.Ino(in.NodeId)
	t.at(in.Fh, last).advance(count, last, func(after uint64, limit int) ([]format.Dirent, error) {
		return t.sessions.own().Preload(t.ctx, dir, after, limit)
	})
}

// The positions of "." and "..". Those of real entries are far higher.
const selfPos, parentPos = 1, 2

func dirEntry(e format.Dirent) gofuse.DirEntry {
	return gofuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: uint32(e.Type), Off: e.Pos}
}

// read passes entries to add, "." and ".." first, until that has no room for more.
func (t *listings) read(in *gofuse.ReadIn, smallestEntry int, add func(format.Dirent) bool) error {
	dir := format.Ino(in.NodeId)
	entries, err := t.sessions.caller(&in.InHeader).List(t.ctx, &t.at(in.Fh, in.Offset).Listing, dir, in.Offset, int(in.Size)/smallestEntry)
	if err == nil && in.Offset < parentPos {
		var parent format.Ino
		parent, err = t.sessions.caller(&in.InHeader).Parent(t.ctx, dir)
		dots := []format.Dirent{
			{Name: ".", Ino: dir, Type: format.Directory, Pos: selfPos},
			{Name: "..", Ino: parent, Type: format.Directory, Pos: parentPos},
		}
		entries = append(dots[in.Offset:], entries...)
	}
	if err != nil {
		return err
	}
	for _, e := range entries {
		if !add(e) {
			break
		}
	}
	return nil
}
