package fusedev

import (
	"errors"
	"fmt"
	"os"

	"github.com/moby/sys/mountinfo"

	"github.com/scout-archive/scout/internal/sys/process"
)

// A dead mount is all that keeps programs from writing to the folder beneath, and
// from taking that for the volume. So it stays until its successor is in place.

// moveMountBeneath is MOVE_MOUNT_BENEATH.
const moveMountBeneath = 0x200

// maxHidden is how many names of a folder that was uncovered are reported.
const maxHidden = 10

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
	if !p.isMountPoint() || !IsType(p.mount.FSType) {
		return false
	}
	process.AbortMountIfDaemonExiting(abortFile(uint32(p.mount.Major), uint32(p.mount.Minor)))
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
		if err != nil || !IsType(below.FSType) || below.Mountpoint != p.path {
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

// replace slips the new mount beneath the dead one, and then removes that. Where the kernel
// refuses, as under some kinds of propagation, the new mount covers the dead one, which stays until Unmount.
func (m syscalls) replace(dead place, s settings, h Handler) (attached, error) {
	sb, err := newSuperblock(s, h)
	if err != nil {
		return attached{}, err
	}
	if m.neverBeneath || sb.attach(dead.path, moveMountBeneath) != nil {
		return sb.finish(sb.attach(dead.path, 0))
	}
	return sb.finish(m.removeFromTop(dead))
}

func (m syscalls) removeFromTop(dead place) error {
	top, err := locate(dead.path)
	if err == nil && !sameMount(top.mount, dead.mount) {
		err = errors.New("its mounts have changed meanwhile; try again")
	}
	if err == nil {
		err = m.unmount(dead.path)
	}
	if err != nil {
		return fmt.Errorf("clear the dead mount: %w", err)
	}
	return nil
}

func sameMount(a, b mountinfo.Info) bool {
	return a.ID == b.ID && a.Major == b.Major && a.Minor == b.Minor && a.FSType == b.FSType
}

// replace must unmount first, as fusermount3 refuses a folder that it cannot look at.
// That uncovers the folder for some milliseconds, so it is listed once it is covered again.
// A new mount that fails stays there, dead in its turn.
func (m helper) replace(dead place, s settings, h Handler) (a attached, err error) {
	if err := m.unmount(dead.path); err != nil {
		return a, fmt.Errorf("clear the dead mount: %w", err)
	}
	folder, err := os.Open(dead.path)
	if err != nil {
		return a, err
	}
	defer folder.Close()
	a.device, err = m.attach(dead.path, s)
	if err != nil {
		return a, err
	}
	a.hidden, _ = folder.Readdirnames(maxHidden) // an empty folder gives io.EOF
	err = a.handshakeOrClose(s, h)
	return a, err
}
