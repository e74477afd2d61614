package fusedev

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/process"
)

// A dead mount is all that keeps programs from writing to the folder beneath, and
// from taking that for the volume. So it stays until its successor is in place.

// moveMountBeneath is MOVE_MOUNT_BENEATH, of Linux 6.5.
const moveMountBeneath = 0x200

// maxHidden is how many names of a folder that was uncovered are reported.
const maxHidden = 10

// replaced is a mount that has taken the place of a dead one.
type replaced struct {
	fd int
	// hidden is some of what the folder beneath holds, if that had to be uncovered.
	hidden []string
}

// inspect resolves dir to a directory on which nothing is mounted, or else a dead Scout mount.
func inspect(dir string) (place, error) {
	p, err := locate(dir)
	if err != nil {
		return p, err
	}
	if !p.isMountPoint() {
		return p, requireDirectory(p.path)
	}
	if !p.isDeadMount() {
		return p, fmt.Errorf("busy: %s (%s) is mounted there; unmount it or choose another folder", p.mount.Source, p.mount.FSType)
	}
	return p, nil
}

// isDeadMount also finishes off a daemon that was killed and cannot exit.
func (p place) isDeadMount() bool {
	if !p.isMountPoint() || p.mount.FSType != fsType {
		return false
	}
	process.UnstickDaemon(abortFile(uint32(p.mount.Major), uint32(p.mount.Minor)))
	return isDead(p.path)
}

// uncover is inspect, but removes dead mounts for as long as another Scout mount lies
// directly beneath. So however often a node dies, its mounts never lie more than two deep.
func uncover(m mounter, dir string) (place, error) {
	for {
		p, err := inspect(dir)
		if err != nil || !p.isMountPoint() {
			return p, err
		}
		below, err := mountByID(p.mount.Parent)
		if err != nil || below.FSType != fsType || below.Mountpoint != p.path {
			return p, err
		}
		if err := m.unmount(p.path); err != nil {
			return p, fmt.Errorf("clear the dead mount: %w", err)
		}
	}
}

// ClearDead unmounts the dead Scout mounts at dir, and leaves any other mount alone.
func ClearDead(dir string) error { return clearDead(defaultMounter(), dir) }

func clearDead(m mounter, dir string) error {
	for {
		p, err := locate(dir)
		if err != nil || !p.isDeadMount() {
			return err
		}
		if err := unmountDead(m, p); err != nil {
			return fmt.Errorf("clear the dead mount at %s: %w", dir, err)
		}
	}
}

// unmountDead is content if another has been quicker, as a node and umount's helper may both try.
func unmountDead(m mounter, dead place) error {
	failure := m.unmount(dead.path)
	if now, err := mountByID(dead.mount.ID); err == nil && !sameMount(now, dead.mount) {
		return nil
	}
	return failure
}

// replace slips the new mount beneath the dead one, and then removes that. Where
// the kernel cannot, the new mount covers the dead one, which stays until Unmount.
func (m syscalls) replace(dead place, s settings) (r replaced, err error) {
	err = errors.ErrUnsupported
	if !m.neverBeneath {
		r.fd, err = mountBeneath(dead.path, s)
	}
	if err != nil {
		// This meets again, and reports, any cause other than an old kernel.
		r.fd, err = m.mount(dead.path, s)
		return r, err
	}
	top, err := locate(dead.path)
	if err == nil && !sameMount(top.mount, dead.mount) {
		err = errors.New("its mounts have changed meanwhile; try again")
	}
	if err == nil {
		err = m.unmount(dead.path)
	}
	if err != nil {
		unix.Close(r.fd)
		return r, fmt.Errorf("clear the dead mount: %w", err)
	}
	return r, nil
}

func sameMount(a, b mountinfo.Info) bool {
	return a.ID == b.ID && a.Major == b.Major && a.Minor == b.Minor && a.FSType == b.FSType
}

func mountBeneath(dir string, s settings) (int, error) {
	fd, err := openDevice()
	if err != nil {
		return -1, err
	}
	detached, err := newDetachedMount(fd, s)
	if err == nil {
		err = unix.MoveMount(detached, "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH|moveMountBeneath)
		unix.Close(detached)
	}
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

// newDetachedMount returns a descriptor of a mount that is not yet attached anywhere.
func newDetachedMount(device int, s settings) (int, error) {
	context, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(context)
	options := append(s.kernelOptions(device), "source="+s.source, "subtype="+subtype)
	if s.flags&unix.MS_RDONLY != 0 {
		options = append(options, "ro")
	}
	for _, option := range options {
		if key, value, hasValue := strings.Cut(option, "="); hasValue {
			err = unix.FsconfigSetString(context, key, value)
		} else {
			err = unix.FsconfigSetFlag(context, key)
		}
		if err != nil {
			return -1, err
		}
	}
	if err := unix.FsconfigCreate(context); err != nil {
		return -1, err
	}
	return unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, s.mountAttributes())
}

// replace must unmount first, as fusermount3 refuses a folder that it cannot look at.
// That uncovers the folder for some milliseconds, so it is listed once it is covered again.
func (h helper) replace(dead place, s settings) (r replaced, err error) {
	if err := h.unmount(dead.path); err != nil {
		return r, fmt.Errorf("clear the dead mount: %w", err)
	}
	folder, err := os.Open(dead.path)
	if err != nil {
		return r, err
	}
	defer folder.Close()
	if r.fd, err = h.mount(dead.path, s); err != nil {
		return r, err
	}
	r.hidden, _ = folder.Readdirnames(maxHidden) // an empty folder gives io.EOF
	return r, nil
}
