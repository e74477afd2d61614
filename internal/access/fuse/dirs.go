package fuse

import (
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/volume/format"
)

func (fsys *fileSystem) Lookup(_ cancel, h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	if name == "." || name == ".." {
		return fsys.lookupForHandle(h, name, out)
	}
	if status, isAlias := fsys.cache.Corrector.LookupAlias(h, name, out); isAlias {
		return status
	}
	renames := fsys.cache.Names.RenameCount()
	a, err := fsys.retries.lookup(h.Pid, kernelcache.PlaceOf(h, name))
	if err != nil {
		return fsys.dirStatus(h, err)
	}
	former, moved := fsys.cache.Names.FormerPlace(a.Ino, kernelcache.PlaceOf(h, name))
	if fsys.cache.TempIDs.IsNeeded(proc.Thread(h.Pid), a.Ino, moved) {
		fsys.cache.TempIDs.Issue(&a, out)
		return gofuse.OK
	}
	if moved {
		fsys.cache.Names.DropFormerPlace(former)
	}
	fsys.cache.LookupEntry(h, name, &a, renames, out)
	return gofuse.OK
}

func (fsys *fileSystem) Forget(ino, lookups uint64) {
	fsys.cache.Inodes.Forget(format.Ino(ino), lookups)
}

func (fsys *fileSystem) make(h *gofuse.InHeader, name string, spec fs.Spec, out *gofuse.EntryOut) gofuse.Status {
	a, err := fsys.sessions.caller(h).Make(fsys.ctx, format.Ino(h.NodeId), name, spec)
	if err == nil {
		fsys.cache.Entry(h, name, &a, kernelcache.Made, out)
	}
	return fsys.dirStatus(h, err)
}

func (fsys *fileSystem) Mknod(_ cancel, in *gofuse.MknodIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return fsys.make(&in.InHeader, name, fs.Spec{Mode: in.Mode, Umask: in.Umask, Rdev: in.Rdev}, out)
}

func (fsys *fileSystem) Mkdir(_ cancel, in *gofuse.MkdirIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return fsys.make(&in.InHeader, name, fs.Spec{Mode: in.Mode&0o7777 | syscall.S_IFDIR, Umask: in.Umask}, out)
}

func (fsys *fileSystem) Symlink(_ cancel, h *gofuse.InHeader, target, name string, out *gofuse.EntryOut) gofuse.Status {
	return fsys.make(h, name, fs.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target}, out)
}

func (fsys *fileSystem) Readlink(_ cancel, h *gofuse.InHeader) ([]byte, gofuse.Status) {
	target, err := fsys.sessions.caller(h).Readlink(fsys.ctx, format.Ino(h.NodeId))
	return []byte(target), fsys.status(h, err)
}

func (fsys *fileSystem) Link(_ cancel, in *gofuse.LinkIn, name string, out *gofuse.EntryOut) gofuse.Status {
	a, err := fsys.sessions.caller(&in.InHeader).Link(fsys.ctx, format.Ino(in.Oldnodeid), format.Ino(in.NodeId), name)
	if err == nil {
		fsys.cache.Entry(&in.InHeader, name, &a, kernelcache.Linked, out)
	}
	return fsys.dirStatus(&in.InHeader, err)
}

func (fsys *fileSystem) Unlink(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fsys.dirStatus(h, fsys.cache.Names.Unlink(kernelcache.PlaceOf(h, name), func() error {
		return fsys.sessions.caller(h).Unlink(fsys.ctx, format.Ino(h.NodeId), name)
	}))
}

func (fsys *fileSystem) Rmdir(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fsys.dirStatus(h, fsys.cache.Names.Unlink(kernelcache.PlaceOf(h, name), func() error {
		return fsys.sessions.caller(h).Rmdir(fsys.ctx, format.Ino(h.NodeId), name)
	}))
}
