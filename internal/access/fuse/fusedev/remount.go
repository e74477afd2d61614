package fusedev

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// ReadOnly reports whether the file system is read-only now. A remount sends the daemon no
// word of its options, so this asks the mount table. If the mount is no longer in this
// process's table, the last answer stands.
func (c *Conn) ReadOnly() bool {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		ours := m.Major == c.mount.Major && m.Minor == c.mount.Minor
		return !ours, ours
	})
	if err == nil && len(mounts) > 0 {
		c.readOnly.Store(hasOption(*mounts[0], "ro"))
	}
	return c.readOnly.Load()
}

// hasOption looks at the options of the file system, which its bind mounts share.
func hasOption(m mountinfo.Info, word string) bool {
	return slices.Contains(strings.Split(m.VFSOptions, ","), word)
}

// Remount gives the Scout mount at dir the flags among options, such as ro and noexec,
// and clears its others. It reports whether the mount is read-only then.
func Remount(dir string, options []string) (readOnly bool, err error) {
	p, err := locate(dir)
	if err != nil {
		return false, err
	}
	if !p.isMountPoint() || !IsType(p.mount.FSType) {
		return false, errors.New("no Scout volume is mounted there")
	}
	public := hasOption(p.mount, "allow_other")
	s := settings{allowOther: public}
	for _, word := range options {
		if !s.apply(word) {
			return false, fmt.Errorf("unknown mount option %q", word)
		}
	}
	if s.allowOther != public {
		return false, errors.New("a remount cannot change allow_other; unmount it and mount it again")
	}
	// With no flag for access times, the kernel would keep a noatime that is no longer asked for.
	err = unix.Mount("", p.path, "", unix.MS_REMOUNT|unix.MS_RELATIME|s.flags, "")
	switch {
	case errors.Is(err, unix.EBUSY):
		// The kernel does not say which. Freeing a deleted file at its last close is a write too.
		return false, errors.New("busy: a file is open for writing, or a deleted file is still open; close it first")
	case errors.Is(err, unix.EPERM):
		return false, errors.New("a remount needs root")
	}
	return s.flags&unix.MS_RDONLY != 0, err
}
