package fuse

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

// isRemnant reports whether a request failed only because it is about what remains of a deleted inode.
func (fs *fileSystem) isRemnant(h *gofuse.InHeader, err error) bool {
	if !errors.Is(err, syscall.ESTALE) {
		return false
	}
	_, ok := fs.kernel.remains(core.Ino(h.NodeId))
	return ok
}

func (fs *fileSystem) GetXAttr(_ cancel, h *gofuse.InHeader, name string, dest []byte) (uint32, gofuse.Status) {
	value, err := fs.client.GetXattr(fs.ctx, core.Ino(h.NodeId), name, dest[:0:len(dest)])
	if fs.isRemnant(h, err) {
		err = syscall.ENODATA
	}
	if err == nil && len(value) > len(dest) {
		err = syscall.ERANGE
	}
	return uint32(len(value)), fs.status(h, err)
}

func (fs *fileSystem) ListXAttr(_ cancel, h *gofuse.InHeader, dest []byte) (uint32, gofuse.Status) {
	names, err := fs.client.ListXattrs(fs.ctx, core.Ino(h.NodeId))
	if fs.isRemnant(h, err) {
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
	return uint32(len(list)), fs.status(h, err)
}

func (fs *fileSystem) SetXAttr(_ cancel, in *gofuse.SetXAttrIn, name string, value []byte) gofuse.Status {
	h := &in.InHeader
	return fs.status(h, fs.client.SetXattr(fs.ctx, caller(h), core.Ino(h.NodeId), name, value, int(in.Flags)))
}

func (fs *fileSystem) RemoveXAttr(_ cancel, h *gofuse.InHeader, name string) gofuse.Status {
	return fs.status(h, fs.client.RemoveXattr(fs.ctx, core.Ino(h.NodeId), name))
}
