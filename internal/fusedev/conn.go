package fusedev

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// Conn is a mount and its connection to the kernel. It is safe for concurrent use.
type Conn struct {
	device    *os.File
	mounter   mounter
	mount     mountinfo.Info
	readOnly  bool
	abortFile *os.File // may be nil

	onReply func(thread uint32, unique uint64)

	replacement bool
	// covered is the dead mount that lies beneath this one, if one does.
	covered *mountinfo.Info
	hidden  []string
}

// OnReply has replied called after each reply has reached the kernel, with the
// request's thread and id. It must come before Serve.
func (c *Conn) OnReply(replied func(thread uint32, unique uint64)) { c.onReply = replied }

// IsReplacement reports whether the mount took the place of a dead one.
func (c *Conn) IsReplacement() bool { return c.replacement }

// Hidden returns some of the names in the folder beneath, if that lay open while a dead mount was replaced.
func (c *Conn) Hidden() []string { return c.hidden }

// Dir returns the mount point: absolute, with symlinks resolved.
func (c *Conn) Dir() string { return c.mount.Mountpoint }

// ReadOnly reports whether the options asked for a read-only mount.
func (c *Conn) ReadOnly() bool { return c.readOnly }

// Device returns the mount's device number, as Find reports it.
func (c *Conn) Device() (major, minor uint32) { return uint32(c.mount.Major), uint32(c.mount.Minor) }

// SetReadAhead sets the kernel's read-ahead for the mount, which takes root.
// Call it after Handshake, which lowers the value.
func (c *Conn) SetReadAhead(kib int) error {
	path := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", c.mount.Major, c.mount.Minor)
	if err := writeControl(path, strconv.Itoa(kib)); err != nil {
		return fmt.Errorf("set the read-ahead of %s: %w", c.Dir(), err)
	}
	return nil
}

// Unmount detaches the mount, unless it has already gone, and any dead one that it covered. Files
// that are open keep the connection alive until they are closed, or until Abort.
func (c *Conn) Unmount() error {
	err := c.unmount()
	if err == nil {
		err = c.unmountCovered()
	}
	if err != nil {
		return fmt.Errorf("unmount %s: %w", c.Dir(), err)
	}
	return nil
}

func (c *Conn) unmount() error {
	// Looking up the id follows the mount if a folder above it was renamed.
	now, err := mountByID(c.mount.ID)
	if err != nil || !sameMount(now, c.mount) {
		return err
	}
	top, err := locate(now.Mountpoint)
	if err != nil {
		return err
	}
	if top.mount.ID != now.ID {
		return fmt.Errorf("%s is mounted over it; unmount that first", top.mount.Source)
	}
	// Both numbers are reused. Once our connection has ended, a mount that
	// bears them and still answers is someone else's.
	if !c.connected() && !isDead(now.Mountpoint) {
		return nil
	}
	return c.mounter.unmount(now.Mountpoint)
}

func (c *Conn) unmountCovered() error {
	if c.covered == nil {
		return nil
	}
	now, err := mountByID(c.covered.ID)
	if err != nil || !sameMount(now, *c.covered) {
		return err
	}
	top, err := locate(now.Mountpoint)
	if err != nil || !sameMount(top.mount, now) || !top.isDeadMount() {
		return err
	}
	return unmountDead(c.mounter, top)
}

// Abort ends the connection: waiting and later requests fail, and blocked
// notifications return. The mount stays, dead, until Unmount.
func (c *Conn) Abort() error {
	if !c.connected() {
		return nil // and the device number may be another mount's by now
	}
	major, minor := c.Device()
	return Info{Dir: c.Dir(), Major: major, Minor: minor}.Abort()
}

// Close releases the descriptor. It does not unmount; call Unmount first.
func (c *Conn) Close() error {
	if c.abortFile != nil {
		c.abortFile.Close()
	}
	return c.device.Close()
}

func (c *Conn) connected() bool {
	poll := []unix.PollFd{{}}
	err := c.withDevice(func(fd int) error {
		poll[0].Fd = int32(fd)
		for {
			if _, err := unix.Poll(poll, 0); !errors.Is(err, unix.EINTR) {
				return err
			}
		}
	})
	return err == nil && poll[0].Revents&unix.POLLERR == 0
}

// withDevice runs use on the descriptor, which stays open meanwhile. Calls do
// not wait for each other, nor does Close wait for them.
func (c *Conn) withDevice(use func(fd int) error) error {
	raw, err := c.device.SyscallConn()
	if err != nil || raw.Control(func(fd uintptr) { err = use(int(fd)) }) != nil {
		return unix.EBADF
	}
	return err
}
