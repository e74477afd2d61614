package fuse

import (
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

func place(h *gofuse.InHeader, name string) core.Place {
	return core.Place{Dir: core.Ino(h.NodeId), Name: name}
}

func (fs *fileSystem) Lookup(_ cancel, h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	if name == "." || name == ".." {
		return fs.lookupForHandle(h, name, out)
	}
	if status, isAlias := fs.kernel.lookupAlias(h, name, out); isAlias {
		return status
	}
	renames := fs.kernel.renames.Load()
	a, err := fs.lookup(h.Pid, place(h, name))
	if err != nil {
		return fs.dirStatus(h, err)
	}
	former, moved := fs.kernel.formerPlace(a.Ino, place(h, name))
	if fs.kernel.needsStandIn(thread(h.Pid), a.Ino, moved) {
		fs.kernel.standIn(&a, out)
		return gofuse.OK
	}
	if moved {
		fs.kernel.dropFormerPlace(former)
	}
	fs.kernel.lookedUp(h, name, &a, renames, out)
	return gofuse.OK
}

func (fs *fileSystem) Forget(ino, lookups uint64) { fs.kernel.forget(core.Ino(ino), lookups) }

func (fs *fileSystem) make(h *gofuse.InHeader, name string, spec core.Spec, out *gofuse.EntryOut) gofuse.Status {
	a, err := fs.client.Make(fs.ctx, caller(h), core.Ino(h.NodeId), name, spec)
	if err == nil {
		fs.kernel.entry(h, name, &a, made, out)
	}
	return fs.dirStatus(h, err)
}

func (fs *fileSystem) Mknod(_ cancel, in *gofuse.MknodIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.make(&in.InHeader, name, core.Spec{Mode: in.Mode, Umask: in.Umask, Rdev: in.Rdev}, out)
}

func (fs *fileSystem) Mkdir(_ cancel, in *gofuse.MkdirIn, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.make(&in.InHeader, name, core.Spec{Mode: in.Mode&0o7777 | syscall.S_IFDIR, Umask: in.Umask}, out)
}

func (fs *fileSystem) Symlink(_ cancel, h *gofuse.InHeader, target, name string, out *gofuse.EntryOut) gofuse.Status {
	return fs.make(h, name, core.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target}, out)
}

func (fs *fileSystem) Readlink(_ cancel, h *gofuse.InHeader) ([]byte, gofuse.Status) {
	target, err := fs.client.Readlink(fs.ctx, core.Ino(h.NodeId))
	return []byte(target), fs.status(h, err)
}

func (fs *fileSystem) Link(_ cancel, in *gofuse.LinkIn, name string, out *gofuse.EntryOut) gofuse.Status {
	a, err := fs.client.Link(fs.ctx, core.Ino(in.Oldnodeid), core.Ino(in.NodeId), name)
	if err == nil {
		fs.kernel.entry(&in.InHeader, name, &a, linked, out)
	}
	return fs.dirStatus(&in.InHeader, err)
}

func (fs *fileSystem) Unlink(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fs.dirStatus(h, fs.kernel.unlink(place(h, name), func() error {
		return fs.client.Unlink(fs.ctx, caller(h), core.Ino(h.NodeId), name)
	}))
}

func (fs *fileSystem) Rmdir(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fs.dirStatus(h, fs.kernel.unlink(place(h, name), func() error {
		return fs.client.Rmdir(fs.ctx, caller(h), core.Ino(h.NodeId), name)
	}))
}

func (fs *fileSystem) FsyncDir(interrupted cancel, in *gofuse.FsyncIn) gofuse.Status {
	return fs.Fsync(interrupted, in)
}
