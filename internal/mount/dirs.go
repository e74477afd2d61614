package mount

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

func place(h *fuse.InHeader, name string) core.Place {
	return core.Place{Dir: core.Ino(h.NodeId), Name: name}
}

func (fs *fileSystem) Lookup(_ cancel, h *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if name == "." || name == ".." {
		return fs.lookupForHandle(h, name, out)
	}
	renames := fs.kernel.renames.Load()
	a, err := fs.lookup(h.Pid, place(h, name))
	if err == nil {
		fs.kernel.dropFormerPlace(a.Ino, place(h, name))
		fs.kernel.lookedUp(place(h, name), &a, renames, out)
	}
	return fs.dirStatus(h, err)
}

func (fs *fileSystem) Forget(ino, lookups uint64) { fs.kernel.forget(core.Ino(ino), lookups) }

func (fs *fileSystem) make(h *fuse.InHeader, name string, spec core.Spec, out *fuse.EntryOut) fuse.Status {
	a, err := fs.client.Make(fs.ctx, caller(h), core.Ino(h.NodeId), name, spec)
	if err == nil {
		fs.kernel.entry(place(h, name), &a, made, out)
	}
	return fs.dirStatus(h, err)
}

func (fs *fileSystem) Mknod(_ cancel, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, core.Spec{Mode: in.Mode, Umask: in.Umask, Rdev: in.Rdev}, out)
}

func (fs *fileSystem) Mkdir(_ cancel, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(&in.InHeader, name, core.Spec{Mode: in.Mode&0o7777 | syscall.S_IFDIR, Umask: in.Umask}, out)
}

func (fs *fileSystem) Symlink(_ cancel, h *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return fs.make(h, name, core.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target}, out)
}

func (fs *fileSystem) Readlink(_ cancel, h *fuse.InHeader) ([]byte, fuse.Status) {
	target, err := fs.client.Readlink(fs.ctx, core.Ino(h.NodeId))
	return []byte(target), fs.status(h, err)
}

func (fs *fileSystem) Link(_ cancel, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	a, err := fs.client.Link(fs.ctx, core.Ino(in.Oldnodeid), core.Ino(in.NodeId), name)
	if err == nil {
		fs.kernel.entry(place(&in.InHeader, name), &a, linked, out)
	}
	return fs.dirStatus(&in.InHeader, err)
}

func (fs *fileSystem) Unlink(_ cancel, h *fuse.InHeader, name string) fuse.Status {
	return fs.dirStatus(h, fs.kernel.unlink(place(h, name), func() error {
		return fs.client.Unlink(fs.ctx, caller(h), core.Ino(h.NodeId), name)
	}))
}

func (fs *fileSystem) Rmdir(_ cancel, h *fuse.InHeader, name string) fuse.Status {
	return fs.dirStatus(h, fs.kernel.unlink(place(h, name), func() error {
		return fs.client.Rmdir(fs.ctx, caller(h), core.Ino(h.NodeId), name)
	}))
}

// OpenDir keeps no state: an offset is an entry's position, which never changes.
func (fs *fileSystem) OpenDir(cancel, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.OK }

func (fs *fileSystem) ReadDir(_ cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	const smallestEntry = 32
	return fs.list(in, smallestEntry, func(e core.Dirent) bool { return out.AddDirEntry(dirEntry(e)) })
}

func (fs *fileSystem) ReadDirPlus(_ cancel, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	const smallestEntry = 160
	return fs.list(in, smallestEntry, func(e core.Dirent) bool {
		slot := out.AddDirLookupEntry(dirEntry(e))
		if slot == nil || e.Pos <= parentPos {
			return slot != nil
		}
		// On failure the name goes alone, and a lookup of it gets the error.
		if a, err := fs.client.LookupEntry(fs.ctx, core.Ino(in.NodeId), e); err == nil {
			fs.kernel.entry(place(&in.InHeader, e.Name), &a, found, slot)
		}
		return true
	})
}

// The positions of "." and "..". Those of real entries are far higher.
const selfPos, parentPos = 1, 2

func dirEntry(e core.Dirent) fuse.DirEntry {
	return fuse.DirEntry{Name: e.Name, Ino: uint64(e.Ino), Mode: uint32(e.Type), Off: e.Pos}
}

func (fs *fileSystem) list(in *fuse.ReadIn, smallestEntry int, add func(core.Dirent) bool) fuse.Status {
	dir := core.Ino(in.NodeId)
	entries, err := fs.client.ReadDir(fs.ctx, dir, in.Offset, int(in.Size)/smallestEntry)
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
	return fuse.OK
}

func (fs *fileSystem) FsyncDir(interrupted cancel, in *fuse.FsyncIn) fuse.Status {
	return fs.Fsync(interrupted, in)
}
