package fuse

import (
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

func place(h *gofuse.InHeader, name string) inode.Place {
	return inode.Place{Dir: format.Ino(h.NodeId), Name: name}
}

func (fsys *fileSystem) Lookup(_ cancel, h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	if name == "." || name == ".." {
		return fsys.lookupForHandle(h, name, out)
	}
	if status, isAlias := fsys.kernel.lookupAlias(h, name, out); isAlias {
		return status
	}
	renames := fsys.kernel.renames.Load()
	a, err := fsys.lookup(h.Pid, place(h, name))
	if err != nil {
		return fsys.dirStatus(h, err)
	}
	former, moved := fsys.kernel.formerPlace(a.Ino, place(h, name))
	if fsys.kernel.needsStandIn(proc.Thread(h.Pid), a.Ino, moved) {
		fsys.kernel.standIn(&a, out)
		return gofuse.OK
	}
	if moved {
		fsys.kernel.dropFormerPlace(former)
	}
	fsys.kernel.lookedUp(h, name, &a, renames, out)
	return gofuse.OK
}

func (fsys *fileSystem) Forget(ino, lookups uint64) { fsys.kernel.forget(format.Ino(ino), lookups) }

func (fsys *fileSystem) make(h *gofuse.InHeader, name string, spec fs.Spec, out *gofuse.EntryOut) gofuse.Status {
	a, err := fsys.session(h).Make(fsys.ctx, format.Ino(h.NodeId), name, spec)
	if err == nil {
		fsys.kernel.entry(h, name, &a, made, out)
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
	target, err := fsys.session(h).Readlink(fsys.ctx, format.Ino(h.NodeId))
	return []byte(target), fsys.status(h, err)
}

func (fsys *fileSystem) Link(_ cancel, in *gofuse.LinkIn, name string, out *gofuse.EntryOut) gofuse.Status {
	a, err := fsys.session(&in.InHeader).Link(fsys.ctx, format.Ino(in.Oldnodeid), format.Ino(in.NodeId), name)
	if err == nil {
		fsys.kernel.entry(&in.InHeader, name, &a, linked, out)
	}
	return fsys.dirStatus(&in.InHeader, err)
}

func (fsys *fileSystem) Unlink(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fsys.dirStatus(h, fsys.kernel.unlink(place(h, name), func() error {
		return fsys.session(h).Unlink(fsys.ctx, format.Ino(h.NodeId), name)
	}))
}

func (fsys *fileSystem) Rmdir(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fsys.dirStatus(h, fsys.kernel.unlink(place(h, name), func() error {
		return fsys.session(h).Rmdir(fsys.ctx, format.Ino(h.NodeId), name)
	}))
}

func (fsys *fileSystem) FsyncDir(interrupted cancel, in *gofuse.FsyncIn) gofuse.Status {
	return fsys.Fsync(interrupted, in)
}
