package fuse

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// isDeletedInUse reports whether a request failed only because it is about a deleted inode that a program still holds.
func (fsys *fileSystem) isDeletedInUse(h *gofuse.InHeader, err error) bool {
	if !errors.Is(err, syscall.ESTALE) {
		return false
	}
	_, ok := fsys.cache.Inodes.DeletedAttrs(format.Ino(h.NodeId))
	return ok
}

func (fsys *fileSystem) GetXAttr(_ cancel, h *gofuse.InHeader, name string, dest []byte) (uint32, gofuse.Status) {
	if inode.IsACL(name) {
		// The first is for a revocation that overtakes the reply. One before the read undoes it, so it is repeated.
		fsys.cache.Inodes.ExpectACL(format.Ino(h.NodeId))
		defer fsys.cache.Inodes.ExpectACL(format.Ino(h.NodeId))
	}
	value, err := fsys.sessions.caller(h).GetXattr(fsys.ctx, format.Ino(h.NodeId), name)
	if fsys.isDeletedInUse(h, err) {
		err = syscall.ENODATA
	}
	if err == nil && len(value) > len(dest) {
		err = syscall.ERANGE
	}
	copy(dest, value)
	return uint32(len(value)), fsys.status(h, err)
}

func (fsys *fileSystem) ListXAttr(_ cancel, h *gofuse.InHeader, dest []byte) (uint32, gofuse.Status) {
	names, err := fsys.sessions.caller(h).ListXattrs(fsys.ctx, format.Ino(h.NodeId))
	if fsys.isDeletedInUse(h, err) {
		return 0, gofuse.OK
	}
	if h.Uid != 0 {
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, "trusted.") })
	}
	list := dest[:0:len(dest)]
	for _, name := range names {
		list = append(append(list, name...), 0)
	}
	if err == nil && len(list) > len(dest) {
		err = syscall.ERANGE
	}
	return uint32(len(list)), fsys.status(h, err)
}

func (fsys *fileSystem) SetXAttr(_ cancel, in *gofuse.SetXAttrIn, name string, value []byte) gofuse.Status {
	h := &in.InHeader
	return fsys.status(h, fsys.sessions.caller(&in.InHeader).SetXattr(fsys.ctx, format.Ino(h.NodeId), name, value, int(in.Flags)))
}

func (fsys *fileSystem) RemoveXAttr(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fsys.status(h, fsys.sessions.caller(h).RemoveXattr(fsys.ctx, format.Ino(h.NodeId), name))
}
