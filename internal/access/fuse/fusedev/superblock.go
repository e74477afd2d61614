package fusedev

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// A superblock is a new FUSE file system that is not attached anywhere. Root sets one up in
// full before it attaches it, so a failure leaves the mount table as it was.
type superblock struct {
	transport
	// mount is a detached mount of it.
	mount int
	// first is the kernel's INIT.
	first request
	// noSync is why sync will not reach it, although the options have not turned that off.
	noSync error
}

// A creator runs the step of fsconfig(2) that makes the file system.
type creator func(context int) error

// newSuperblock returns a file system whose INIT has been answered, with a mount of the volume's root.
func newSuperblock(s settings, h Handler) (*superblock, error) {
	sb, err := openSuperblock(plainDriver, s, unix.FsconfigCreate)
	if err != nil {
		return nil, err
	}
	var more capabilities
	switch {
	case s.syncFS == syncNever:
	case sb.first.offered()&capSyncFS != 0:
		more = capSyncFS
	default:
		if sb, err = sb.exchangeForBlock(s); err != nil {
			return nil, err
		}
	}
	err = sb.answerInit(sb.first, s, h, more)
	if err == nil {
		err = sb.mountChild()
	}
	if err != nil {
		sb.discard()
		return nil, err
	}
	return sb, nil
}

// exchangeForBlock returns a fuseblk file system in place of a plain one. Where there can
// be none, as in a container without loop devices, or where it would not help, the plain
// one serves unless the options insist.
func (sb *superblock) exchangeForBlock(s settings) (*superblock, error) {
	var block *superblock
	err := errNoSyncFS
	if sb.first.field(initMinor) >= blockSyncMinor {
		block, err = openBlockSuperblock(s)
	}
	if err != nil && s.syncFS == syncIfPossible {
		sb.noSync = err
		return sb, nil
	}
	sb.discard()
	if err != nil {
		return nil, fmt.Errorf("mount option \"syncfs\": %w", err)
	}
	return block, nil
}

// openSuperblock returns a file system whose INIT is still to be answered.
func openSuperblock(driver string, s settings, create creator) (*superblock, error) {
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open /dev/fuse: %w; load the fuse module, or pass the device to this container", err)
	}
	mount, err := newDetachedMount(driver, s.kernelOptions(driver, device), s.mountAttributes(), create)
	if err != nil {
		unix.Close(device)
		return nil, err
	}
	sb := &superblock{transport: transport{device: device}, mount: mount}
	sb.first, err = receiveInit(device)
	if err != nil {
		sb.discard()
		return nil, err
	}
	return sb, nil
}

// discard closes the device first. The end of a fuseblk mount waits for an answer to DESTROY, which no one would give.
func (sb *superblock) discard() {
	sb.close()
	unix.Close(sb.mount)
}

// attach mounts the file system at dir, with further flags of move_mount(2).
func (sb *superblock) attach(dir string, flags int) error {
	return unix.MoveMount(sb.mount, "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH|flags)
}

// finish ends the setting up, with the outcome of attaching.
func (sb *superblock) finish(err error) (attached, error) {
	if err != nil {
		sb.discard()
		return attached{}, err
	}
	unix.Close(sb.mount)
	return attached{transport: sb.transport, onChild: true, noSync: sb.noSync}, nil
}

// newDetachedMount returns a descriptor of a mount that is not yet attached anywhere.
func newDetachedMount(driver string, options []string, attributes int, create creator) (int, error) {
	context, err := unix.Fsopen(driver, unix.FSOPEN_CLOEXEC)
	if err != nil {
		return -1, err
	}
	defer unix.Close(context)
	for _, option := range options {
		key, value, hasValue := strings.Cut(option, "=")
		if hasValue {
			err = unix.FsconfigSetString(context, key, value)
		} else {
			err = unix.FsconfigSetFlag(context, key)
		}
		if err != nil {
			return -1, fmt.Errorf("option %s: %w", key, err)
		}
	}
	if err := create(context); err != nil {
		return -1, err
	}
	return unix.Fsmount(context, unix.FSMOUNT_CLOEXEC, attributes)
}
