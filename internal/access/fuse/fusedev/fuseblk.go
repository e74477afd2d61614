package fusedev

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

// From protocol 7.45 until 7.47, the kernel sends sync and syncfs only to a mount of the fuseblk
// driver. Such a mount claims a block device for itself and takes that device's number,
// but never reads it. The volume's device will not do, since a host's nodes share it and it
// may be a file. So each mount gets an empty loop device, which the kernel frees with the mount.

// blockSyncMinor is the protocol of Linux 6.18, the first to send SYNCFS to fuseblk mounts.
const blockSyncMinor = 45

var errNoSyncFS = errors.New("a kernel before Linux 6.18 sends sync to no FUSE daemon")

// loopTries bounds the races lost to other processes that want a loop device.
const loopTries = 100

func openBlockSuperblock(s settings) (*superblock, error) {
	if err := holdMountNamespace(); err != nil {
		return nil, err
	}
	loop, err := newEmptyLoop()
	if err != nil {
		return nil, fmt.Errorf("make a loop device: %w", err)
	}
	defer loop.Close()
	var st unix.Stat_t
	if err := unix.Fstat(int(loop.Fd()), &st); err != nil {
		return nil, err
	}
	sb, err := openSuperblock(blockDriver, s, func(context int) error {
		return onOwnThread(func() error { return createOn(context, s.source, st.Rdev) })
	})
	if err != nil {
		return nil, fmt.Errorf("mount as %s on %s: %w", blockDriver, loop.Name(), err)
	}
	return sb, nil
}

// holdMountNamespace keeps a descriptor of the process's mount namespace for good.
//
// If the daemon is killed as the last process in its namespace, its own exit takes the mount
// down, before its files are released. It would then wait for ever for its own answer to DESTROY.
// With the descriptor, the namespace goes with the files, and its mounts only after all of those.
var holdMountNamespace = sync.OnceValue(func() error {
	_, err := unix.Open("/proc/self/ns/mnt", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return os.NewSyscallError("open the mount namespace", err)
})

func newEmptyLoop() (*os.File, error) {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return nil, err
	}
	defer control.Close()
	backing, err := unix.MemfdCreate(subtype, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	defer unix.Close(backing)
	for try := 1; ; try++ {
		loop, err := bindFreeLoop(control, backing)
		lostRace := errors.Is(err, unix.EBUSY) || errors.Is(err, unix.ENXIO)
		if !lostRace || try == loopTries {
			return loop, err
		}
	}
}

func bindFreeLoop(control *os.File, backing int) (*os.File, error) {
	number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
	if err != nil {
		return nil, err
	}
	// A device that was bound read-only would forbid remount,rw.
	loop, err := os.OpenFile(fmt.Sprintf("/dev/loop%d", number), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	config := unix.LoopConfig{Fd: uint32(backing), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	if err := unix.IoctlLoopConfigure(int(loop.Fd()), &config); err != nil {
		loop.Close()
		return nil, err
	}
	return loop, nil
}

// createOn makes a file system on a block device, under the name source.
//
// The mount table shows the very path by which the kernel found the device, and df, mount -a and
// umount DEVICE need the volume's there. So the calling thread moves into an empty root of its own,
// in which that path leads to the loop device. The thread is of no use afterwards.
func createOn(context int, source string, device uint64) error {
	root, err := newDetachedMount("tmpfs", nil, 0, unix.FsconfigCreate)
	if err != nil {
		return err
	}
	defer unix.Close(root)
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	if err := unix.Fchdir(root); err != nil {
		return err
	}
	if err := unix.Chroot("."); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(source), 0o700); err != nil {
		return err
	}
	if err := unix.Mknod(source, unix.S_IFBLK|0o600, int(device)); err != nil {
		return err
	}
	return unix.FsconfigCreate(context)
}

// onOwnThread runs work on a thread that ends with it.
func onOwnThread(work func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			result <- work() // Go ends a thread that stays locked.
			return
		}
		// The main thread never ends, and /proc/self describes it. While it is locked here, another is picked.
		defer runtime.UnlockOSThread()
		result <- onOwnThread(work)
	}()
	return <-result
}

// withoutDevice runs a call that waits for this daemon's answer, on a thread that does not have the
// connection's descriptor. No signal ends that wait. If the daemon is killed meanwhile, the
// exit of its other threads closes the descriptor, and that does.
func (c *Conn) withoutDevice(call func() error) error {
	return onOwnThread(func() error {
		if unix.Unshare(unix.CLONE_FILES) != nil {
			return call()
		}
		_ = c.withDevice(unix.Close) // fails only if the descriptor is closed already
		if c.rings != nil {
			for _, fd := range c.rings.descriptors() {
				unix.Close(fd)
			}
		}
		return call()
	})
}
