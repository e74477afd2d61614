package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/kernelcache"
	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// withTempIDs serves the requests that name a directory by a temporary id; see kernelcache.TempIDs.
// Any others than these find no such inode.
type withTempIDs struct{ *fileSystem }

func (fsys withTempIDs) Lookup(interrupted cancel, h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	if !kernelcache.IsTempID(h.NodeId) {
		return fsys.fileSystem.Lookup(interrupted, h, name, out)
	}
	a, err := fsys.sessions.caller(h).Lookup(fsys.ctx, kernelcache.InodeOf(h.NodeId), name)
	switch {
	case err != nil:
	case a.Type() == format.Directory:
		fsys.cache.TempIDs.Issue(&a, out)
	default:
		fsys.cache.UnnamedEntry(h, &a, out)
	}
	return fsys.dirStatus(h, err)
}

func (fsys withTempIDs) GetAttr(interrupted cancel, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	if !kernelcache.IsTempID(in.NodeId) {
		return fsys.fileSystem.GetAttr(interrupted, in, out)
	}
	a, err := fsys.sessions.caller(&in.InHeader).Stat(fsys.ctx, kernelcache.InodeOf(in.NodeId))
	kernelcache.EncodeAttr(&out.Attr, &a)
	return fsys.status(&in.InHeader, err)
}

func (fsys withTempIDs) GetXAttr(interrupted cancel, h *gofuse.InHeader, name string, dest []byte) (uint32, gofuse.Status) {
	h.NodeId = uint64(kernelcache.InodeOf(h.NodeId))
	return fsys.fileSystem.GetXAttr(interrupted, h, name, dest)
}

func (fsys withTempIDs) Forget(id, lookups uint64) {
	if !kernelcache.IsTempID(id) {
		fsys.fileSystem.Forget(id, lookups)
		return
	}
	fsys.cache.TempIDs.Forget(id)
}

// Rename invalidates what the kernel has under the real ids, as if another node had renamed.
func (fsys withTempIDs) Rename(interrupted cancel, in *gofuse.RenameIn, oldName, newName string) gofuse.Status {
	ends := [2]inode.Place{{Dir: format.Ino(in.NodeId), Name: oldName}, {Dir: format.Ino(in.Newdir), Name: newName}}
	in.NodeId, in.Newdir = uint64(kernelcache.InodeOf(in.NodeId)), uint64(kernelcache.InodeOf(in.Newdir))
	status := fsys.fileSystem.Rename(interrupted, in, oldName, newName)
	for _, at := range ends {
		if status.Ok() && kernelcache.IsTempID(uint64(at.Dir)) {
			fsys.cache.TempIDs.RenamedIn(at)
		}
	}
	fsys.cache.TempIDs.InvalidateDirs()
	fsys.cache.TempIDs.EndWalk(proc.Thread(in.Pid))
	return status
}
