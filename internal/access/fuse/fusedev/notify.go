package fusedev

import (
	"errors"
	"sync"

	"golang.org/x/sys/unix"
)

// The codes of notifications. Their errors are bare errnos: ENOENT for what the
// kernel does not have, and EINVAL from a kernel that is too old.
const (
	notifyInode    = 2
	notifyEntry    = 3
	notifyStore    = 4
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
	c.notificationToKernel(message)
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

// unreadable is a byte of memory that even the kernel cannot read.
var unreadable = sync.OnceValues(func() ([]byte, error) {
	return unix.Mmap(-1, 0, 1, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
})

// RaiseSize makes the kernel's size for a file at least size, which is not 0.
//
// It offers the kernel the file's last byte for its cache. The kernel raises the size
// first, and then waits for that page's lock. It then fails to copy the byte, and so
// the page stays as it was.
func (c *Conn) RaiseSize(ino, size uint64) error {
	data, err := unreadable()
	if err != nil {
		return err
	}
	message := host.AppendUint64(host.AppendUint64(host.AppendUint64(notification(notifyStore), ino), size-1), 0)
	host.PutUint32(message[len(message)-8:], uint32(len(data)))
	host.PutUint32(message, uint32(len(message)+len(data)))
	return c.withDevice(func(fd int) error {
		if _, err := unix.Writev(fd, [][]byte{message, data}); !errors.Is(err, unix.EFAULT) {
			return err
		}
		return nil
	})
}

// EntryNotify drops a name.
func (c *Conn) EntryNotify(dir uint64, name string) error { return c.notifyEntry(dir, name, 0) }

// ExpireEntry has a name looked up again at its next use. If that finds the same inode, nothing else changes.
func (c *Conn) ExpireEntry(dir uint64, name string) error {
	const expireOnly = 1
	return c.notifyEntry(dir, name, expireOnly)
}

func (c *Conn) notifyEntry(dir uint64, name string, flags uint32) error {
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
