package mount

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/fusedev"
)

// A notifier sends notifications. Most fail only if there is nothing left to drop, so their outcome may be ignored.
type notifier struct{ conn *fusedev.Conn }

func (n *notifier) InodeNotify(ino uint64, offset, length int64) fuse.Status {
	return fuse.ToStatus(n.conn.InodeNotify(ino, offset, length))
}

func (n *notifier) EntryNotify(dir uint64, name string) fuse.Status {
	return fuse.ToStatus(n.conn.EntryNotify(dir, name))
}

func (n *notifier) PruneNotify(inos []uint64) fuse.Status {
	return fuse.ToStatus(n.conn.PruneNotify(inos))
}
