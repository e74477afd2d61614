package fusedev

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const (
	controlDir   = "/sys/fs/fuse/connections"
	controlMagic = 0x65735543
)

// AbortDir ends the connection of the Scout mount at dir, whoever serves it. A
// daemon that was killed inside a blocked notification exits only after that.
// It returns ErrNotScout unless dir is the mount point of one.
func AbortDir(dir string) error {
	info, err := Find(dir)
	if err != nil {
		return err
	}
	if info.Path != info.Dir {
		return fmt.Errorf("%s is not a mount point: %w", dir, ErrNotScout)
	}
	return info.Abort()
}

// Abort ends the connection that has the mount's device number, if there still
// is one. It takes root, or the mount's owner.
func (i Info) Abort() error {
	if err := mountControlDir(); err != nil {
		return fmt.Errorf("abort the mount at %s: mount fusectl on %s: %w", i.Dir, controlDir, err)
	}
	err := writeControl(abortFile(i.Major, i.Minor), "1")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("abort the mount at %s: %w", i.Dir, err)
	}
	return nil
}

// Ended reports whether the kernel has let go of the mount, which it does once
// that is attached nowhere and no file in it is open. In doubt it has not.
func (i Info) Ended() bool {
	if mountControlDir() != nil {
		return false
	}
	_, err := os.Lstat(abortFile(i.Major, i.Minor))
	return errors.Is(err, fs.ErrNotExist)
}

func abortFile(major, minor uint32) string {
	const minorBits = 20 // the kernel's own packing, not that of stat
	return fmt.Sprintf("%s/%d/abort", controlDir, major<<minorBits|minor)
}

// holdAbortFile keeps the connection's abort file open, where AbortMountsIfExiting
// will find it. Without fusectl there is none, and nobody can abort.
func (c *Conn) holdAbortFile() {
	if mountControlDir() == nil {
		c.abortFile, _ = os.OpenFile(abortFile(c.Device()), os.O_WRONLY, 0)
	}
}

func mountControlDir() error {
	var st unix.Statfs_t
	if err := unix.Statfs(controlDir, &st); err != nil || st.Type == controlMagic {
		return err
	}
	err := unix.Mount("fusectl", controlDir, "fusectl", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "")
	if errors.Is(err, unix.EBUSY) {
		return nil // another process has just done it
	}
	return err
}

// writeControl writes to a file of the kernel's, without trying to create it.
func writeControl(path, value string) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.WriteString(value)
	return err
}
