package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
)

// sessions makes the fs.Session through which each file operation goes.
type sessions struct{ files *fs.FS }

// caller returns the session for the thread that made a request.
func (s sessions) caller(h *gofuse.InHeader) fs.Session {
	who := inode.Caller{UID: h.Uid, GID: h.Gid}
	if who.UID != 0 {
		who.Credentials = proc.Thread(h.Pid)
	}
	return s.files.MountSession(who)
}

// own returns the session for calls that the mount makes to keep its kernel right, and that depend on no caller.
func (s sessions) own() fs.Session {
	return s.files.MountSession(inode.Caller{})
}
