package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/volume/format"
)

// A file handle holds a node id and a generation. The id is the inode's number,
// which is never reused, so the generation is always 0 and a handle is valid on
// every node for as long as its inode lives.

// lookupForHandle serves the kernel's lookup of "." for any inode, and of ".." for a directory.
func (fsys *fileSystem) lookupForHandle(h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	ino := format.Ino(h.NodeId)
	var err error
	if name == ".." {
		if ino, err = fsys.sessions.caller(h).Parent(fsys.ctx, ino); err != nil {
			return fsys.dirStatus(h, err)
		}
	}
	a, err := fsys.sessions.caller(h).Stat(fsys.ctx, ino)
	if err == nil {
		fsys.cache.UnnamedEntry(h, &a, out)
	}
	return fsys.dirStatus(h, err)
}
