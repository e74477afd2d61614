package fusedev

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// From the kernel's FUSE protocol, whose byte order is the host's.
const (
	notifyIncEpoch = 8
	outHeaderSize  = 16
)

// IncEpoch makes every cached name stale, and never blocks. The error is a bare
// errno: EINVAL if the kernel is too old.
func (c *Conn) IncEpoch() error {
	// A notification is a reply to request 0, with its code in place of the error.
	message := make([]byte, outHeaderSize)
	binary.NativeEndian.PutUint32(message, outHeaderSize)
	binary.NativeEndian.PutUint32(message[4:], notifyIncEpoch)
	return c.withDevice(func(fd int) error {
		_, err := unix.Write(fd, message)
		return err
	})
}
