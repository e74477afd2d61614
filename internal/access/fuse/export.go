package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
)

// A file handle holds a node id and a generation. The id is the inode's number,
// which is never reused, so the generation is always 0 and a handle is valid on
// every node for as long as its inode lives.

// lookupForHandle serves the kernel's lookup of "." for any inode, and of ".." for a directory.
func (fs *fileSystem) lookupForHandle(h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	ino := core.Ino(h.NodeId)
	var err error
	if name == ".." {
		if ino, err = fs.client.Parent(fs.ctx, ino); err != nil {
			return fs.dirStatus(h, err)
		}
	}
	a, err := fs.client.Stat(fs.ctx, ino)
	if err == nil {
		fs.kernel.nameless(h, &a, out)
	}
	return fs.dirStatus(h, err)
}
