package fusedev

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// From the kernel's FUSE protocol, whose byte order is the host's.
const (
	notifyInvalEntry = 3
	notifyIncEpoch   = 8
	expireOnly       = 1
	outHeaderSize    = 16
)

// ExpireEntry makes the kernel look a name up again before it next uses it.
// Unlike dropping the name, that leaves getcwd and whatever is mounted on the
// name alone. It blocks while a request in the parent is unanswered. The error
// is a bare errno: ENOENT if the name is not cached.
func (c *Conn) ExpireEntry(parent uint64, name string) error {
	body := binary.NativeEndian.AppendUint64(nil, parent)
	body = binary.NativeEndian.AppendUint32(body, uint32(len(name)))
	body = binary.NativeEndian.AppendUint32(body, expireOnly)
	return c.notify(notifyInvalEntry, append(append(body, name...), 0))
}

// IncEpoch makes every cached name stale, and never blocks. The error is a bare
// errno: EINVAL if the kernel is too old.
func (c *Conn) IncEpoch() error { return c.notify(notifyIncEpoch, nil) }

func (c *Conn) notify(code uint32, body []byte) error {
	// A notification is a reply to request 0, with its code in place of the error.
	message := make([]byte, outHeaderSize, outHeaderSize+len(body))
	binary.NativeEndian.PutUint32(message, uint32(outHeaderSize+len(body)))
	binary.NativeEndian.PutUint32(message[4:], code)
	message = append(message, body...)
	return c.withDevice(func(fd int) error {
		_, err := unix.Write(fd, message)
		return err
	})
}
