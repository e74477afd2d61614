package fusedev

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// forcedUnmountTime is how long a forced unmount is given, from the end of the connection, to detach the mount.
const forcedUnmountTime = time.Second

// Conn is a mount and its connection to the kernel. It is safe for concurrent use.
type Conn struct {
	device    *os.File
	rings     *rings // may be nil
	noRings   error
	mounter   mounter
	mount     mountinfo.Info
	readOnly  atomic.Bool // as last seen
	abortFile *os.File    // may be nil
	onChild   bool        // see root.go
	noSync    error
	serving   atomic.Bool
	aborted   atomic.Bool // by Abort, and not from outside

	onReply   func(thread uint32, unique uint64)
	openFiles func() []uint64

	replacement bool
	// covered is the dead mount that lies beneath this one, if one does.
	covered *mountinfo.Info
	hidden  []string
}

// OnReply has replied called after each reply has reached the kernel, with the
// request's thread and id. It must come before Serve.
func (c *Conn) OnReply(replied func(thread uint32, unique uint64)) { c.onReply = replied }

// OnProbe says how to find some regular files that are open, or being opened. It must come before Serve. See ring_probe.go.
func (c *Conn) OnProbe(openFiles func() []uint64) { c.openFiles = openFiles }

// ReportReplies has that call made now for every reply that has reached the kernel. Over io_uring it may otherwise come much later.
func (c *Conn) ReportReplies() {
	if c.rings != nil {
		c.rings.reportReplies()
	}
}

// Rings reports whether requests come over io_uring. If not, though the kernel offers it and the options allow it, it says why.
func (c *Conn) Rings() (used bool, whyNot error) { return c.rings != nil, c.noRings }

// IsReplacement reports whether the mount took the place of a dead one.
func (c *Conn) IsReplacement() bool { return c.replacement }

// Hidden returns some of the names in the folder beneath, if that lay open while a dead mount was replaced.
func (c *Conn) Hidden() []string { return c.hidden }

// NoSync returns why sync and syncfs do not reach a mount that root made without the option nosyncfs, or nil.
func (c *Conn) NoSync() error { return c.noSync }

// Dir returns the mount point: absolute, with symlinks resolved.
func (c *Conn) Dir() string { return c.mount.Mountpoint }

// Device returns the mount's device number, as Find reports it.
func (c *Conn) Device() (major, minor uint32) { return uint32(c.mount.Major), uint32(c.mount.Minor) }

// SetReadAhead sets the kernel's read-ahead for the mount, which takes root.
func (c *Conn) SetReadAhead(kib int) error {
	if err := writeControl(readAheadFile(c.mount), strconv.Itoa(kib)); err != nil {
		return fmt.Errorf("set the read-ahead of %s: %w", c.Dir(), err)
	}
	return nil
}

func readAheadFile(m mountinfo.Info) string {
	name := fmt.Sprintf("%d:%d", m.Major, m.Minor)
	if m.FSType == blockType {
		name += "-" + blockDriver // the bare number is the loop device's own
	}
	return "/sys/class/bdi/" + name + "/read_ahead_kb"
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

// awaitForcedUnmount leaves the mount to whoever has ended the connection from outside.
//
// umount -f ends the connection first and detaches the mount afterwards, and for fuseblk the
// kernel sleeps in between. If the daemon detached it meanwhile, umount would fail with "not
// mounted". Nothing tells that from an abort that no unmount follows, so the wait has a limit.
func (c *Conn) awaitForcedUnmount() {
	if c.aborted.Load() || c.connected() {
		return
	}
	deadline := time.Now().Add(forcedUnmountTime)
	for time.Now().Before(deadline) {
		now, err := mountByID(c.mount.ID)
		if err != nil || !sameMount(now, c.mount) {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func (c *Conn) unmount() error {
	c.awaitForcedUnmount()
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
	if now.FSType != blockType {
		return c.mounter.unmount(now.Mountpoint)
	}
	// The end of a fuseblk mount waits for an answer to DESTROY, which only Serve gives.
	if !c.serving.Load() {
		if err := c.Abort(); err != nil {
			return err
		}
	}
	return c.withoutDevice(func() error { return c.mounter.unmount(now.Mountpoint) })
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
	c.aborted.Store(true)
	major, minor := c.Device()
	return Info{Dir: c.Dir(), Major: major, Minor: minor}.Abort()
}

// Close releases the descriptor. It does not unmount; call Unmount first.
func (c *Conn) Close() error {
	if c.abortFile != nil {
		c.abortFile.Close()
	}
	if c.serving.Load() {
		return c.device.Close() // Serve stops the rings, once the connection has ended
	}
	return errors.Join(c.rings.stop(), c.device.Close())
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
