// Package devhold keeps a block device open with O_EXCL, which is how mkfs, mount,
// md and LVM learn that it is in use.
//
// The kernel gives that hold to one open file description, and ends it when the
// last descriptor of it is closed. Several Scout processes on a host use one
// device, so the first opens it, and each later one copies the descriptor from
// any that has it. The hold then lasts until the last of them has ended, however
// they end, and a process that is stopped keeps no other from starting.
//
// A process that may not copy the descriptor, such as one in another PID
// namespace, goes on without it, and keeps trying to open the device itself. The
// device is then free for at most retryInterval after its holders have gone.
package devhold

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

const (
	retryInterval = 20 * time.Millisecond
	// busyTimeout is how long Take retries a busy device. It outlasts udev's brief
	// holds, and a Scout process that has opened the device and not yet marked it.
	busyTimeout = time.Second
)

// errHeld means that something other than Scout holds a device.
var errHeld = errors.New("in use")

// A Hold is this process's share in holding a device.
type Hold struct {
	device device
	// file is nil for an image, and while the process waits to take over. It is waitToTakeOver's until done is closed.
	file       *os.File
	stop, done chan struct{}
}

// A device is a block device, under one of its names.
type device struct {
	path   string
	number uint64
}

// Take holds the block device at path. An image file cannot be held, and gets a
// Hold that does nothing. If the holder cannot be identified, usedHere says
// whether a Scout process on this host is using the device.
func Take(path string, usedHere func() bool) (*Hold, error) {
	d, isDevice, err := find(path)
	if err != nil || !isDevice {
		return &Hold{}, err
	}
	for deadline := time.Now().Add(busyTimeout); ; time.Sleep(retryInterval) {
		file, err := d.openExclusively()
		if !errors.Is(err, unix.EBUSY) {
			return &Hold{file: file}, err
		}
		if user := d.kernelUser(); user != "" {
			return nil, fmt.Errorf("%w: %s", errHeld, user)
		}
		if file := d.copyFromHolder(); file != nil {
			return &Hold{file: file}, nil
		}
		late := time.Now().After(deadline)
		if d.isMarked() || late && usedHere() {
			h := &Hold{device: d, stop: make(chan struct{}), done: make(chan struct{})}
			go h.waitToTakeOver()
			return h, nil
		}
		if late {
			return nil, fmt.Errorf("%w: %s", errHeld, unknownUser)
		}
	}
}

// Describe says what holds a block device that has refused O_EXCL, and what to do about it.
func Describe(path string) string {
	d, isDevice, err := find(path)
	if err != nil || !isDevice {
		return unknownUser
	}
	if user := d.kernelUser(); user != "" {
		return user
	}
	if d.isMarked() {
		return "a Scout process on this host holds it; stop all its nodes first"
	}
	return unknownUser
}

func find(path string) (d device, isDevice bool, err error) {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil || st.Mode&unix.S_IFMT != unix.S_IFBLK {
		return d, false, err
	}
	// A daemon leaves its working folder.
	d.path, err = filepath.Abs(path)
	d.number = st.Rdev
	return d, true, err
}

// openExclusively opens for reading only, since closing a descriptor that could write makes udev probe the device.
func (d device) openExclusively() (*os.File, error) {
	file, err := os.OpenFile(d.path, os.O_RDONLY|os.O_EXCL, 0)
	if err != nil {
		return nil, err
	}
	mark := d.mark(unix.F_RDLCK)
	if err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &mark); err != nil {
		return nil, errors.Join(&fs.PathError{Op: "lock", Path: d.path, Err: err}, file.Close())
	}
	return file, nil
}

func (h *Hold) waitToTakeOver() {
	defer close(h.done)
	ticker := time.NewTicker(retryInterval)
	defer ticker.Stop()
	for h.file == nil {
		select {
		case <-h.stop:
			return
		case <-ticker.C:
			h.file, _ = h.device.openExclusively() // any failure may pass
		}
	}
}

// Close gives up this process's share. It must be called once.
func (h *Hold) Close() error {
	if h.stop != nil {
		close(h.stop)
		<-h.done
	}
	if h.file == nil {
		return nil
	}
	return h.file.Close()
}
