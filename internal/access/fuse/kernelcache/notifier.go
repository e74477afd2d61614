package kernelcache

import (
	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Notifier tells the kernel to drop what it has cached. It keeps no record.
type Notifier struct {
	// conn is nil until Connect, which sets it under the mutex.
	conn *fusedev.Conn
}

// InvalidateAttrs has the kernel drop an inode's attributes, and never blocks.
// The kernel then also discards the attributes in replies to lookups and stats that are under way.
func (n *Notifier) InvalidateAttrs(ino format.Ino) { _ = n.conn.InodeNotify(uint64(ino), -1, 0) }

// invalidatePages is InvalidateAttrs, and writes back and drops a range of pages too.
// It waits for each page's lock. A length of 0 reaches to the end.
func (n *Notifier) invalidatePages(ino format.Ino, offset, length int64) {
	_ = n.conn.InodeNotify(uint64(ino), offset, length)
}
