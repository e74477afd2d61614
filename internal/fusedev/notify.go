package fusedev

import (
	"golang.org/x/sys/unix"
)

// The codes of notifications. Their errors are bare errnos: ENOENT for what the
// kernel does not have, and EINVAL from a kernel that is too old.
const (
	notifyInode    = 2
	notifyEntry    = 3
	notifyIncEpoch = 8
	notifyPrune    = 9
)

// notification starts a message, which is a reply to request 0 with its code in place of the error.
func notification(code uint32) []byte {
	message := make([]byte, outHeaderSize, 64)
	host.PutUint32(message[4:], code)
	return message
}

func (c *Conn) notify(message []byte) error {
	host.PutUint32(message, uint32(len(message)))
	return c.withDevice(func(fd int) error {
		_, err := unix.Write(fd, message)
		return err
	})
}

// IncEpoch makes every cached name stale, and never blocks.
func (c *Conn) IncEpoch() error { return c.notify(notification(notifyIncEpoch)) }

// InodeNotify drops an inode's attributes and, unless offset is negative, a range
// of its pages. A length of 0 reaches to the end.
func (c *Conn) InodeNotify(ino uint64, offset, length int64) error {
	return c.notify(host.AppendUint64(host.AppendUint64(host.AppendUint64(notification(notifyInode), ino), uint64(offset)), uint64(length)))
}

// EntryNotify drops a name.
func (c *Conn) EntryNotify(dir uint64, name string) error {
	const flags = 0
	message := host.AppendUint32(host.AppendUint32(host.AppendUint64(notification(notifyEntry), dir), uint32(len(name))), flags)
	return c.notify(append(append(message, name...), 0))
}

// PruneNotify asks the kernel to forget those of some inodes that are not in use.
func (c *Conn) PruneNotify(inos []uint64) error {
	message := append(host.AppendUint32(notification(notifyPrune), uint32(len(inos))), make([]byte, 12)...)
	for _, ino := range inos {
		message = host.AppendUint64(message, ino)
	}
	return c.notify(message)
}
