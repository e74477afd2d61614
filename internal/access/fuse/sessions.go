package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
)

// session returns the session for the thread that made a request.
func (fsys *fileSystem) session(h *gofuse.InHeader) fs.Session {
	who := inode.Caller{UID: h.Uid, GID: h.Gid}
	if who.UID != 0 {
		who.Credentials = proc.Thread(h.Pid)
	}
	return fsys.client.Files.MountSession(who)
}

// ownSession returns the session for calls that the mount makes to keep its kernel right, and that depend on no caller.
func (fsys *fileSystem) ownSession() fs.Session {
	return fsys.client.Files.MountSession(inode.Caller{})
}
