package fusedev

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

// ErrNotScout means that a path lies in some other file system.
var ErrNotScout = errors.New("not in a Scout mount")

// Info describes a Scout mount.
type Info struct {
	Dir, Source  string
	Root         string // the folder of the volume that is at Dir; "/" unless bind-mounted
	Major, Minor uint32 // shared with its bind mounts; reused once all have gone
	Owner        uint32 // who mounted it
	Path         string // what Find was given: absolute, with symlinks resolved
	ReadOnly     bool   // the flag of this mount alone, which a bind mount can have by itself
}

// Find returns the Scout mount that holds path, which must exist. Finding a
// mount point itself works even if the mount is dead or frozen.
func Find(path string) (Info, error) {
	p, err := locate(path)
	if err != nil {
		return Info{}, fmt.Errorf("%s: %w", path, err)
	}
	if !IsType(p.mount.FSType) {
		return Info{}, fmt.Errorf("%s: %w", path, ErrNotScout)
	}
	owner, err := strconv.ParseUint(field(p.mount.VFSOptions, ",", "user_id="), 10, 32)
	if err != nil {
		return Info{}, fmt.Errorf("%s: read the mount's owner: %w", path, err)
	}
	return Info{
		Dir:      p.mount.Mountpoint,
		Source:   p.mount.Source,
		Root:     VolumeRoot(p.mount),
		Major:    uint32(p.mount.Major),
		Minor:    uint32(p.mount.Minor),
		Owner:    uint32(owner),
		Path:     p.path,
		ReadOnly: slices.Contains(strings.Split(p.mount.Options, ","), "ro"),
	}, nil
}

// A place is a resolved path and the mount in which it lies.
type place struct {
	path  string
	mount mountinfo.Info // zero if the table omits it, as it does a chroot's own
}

func (p place) isMountPoint() bool { return p.mount.Mountpoint == p.path }

// locate lets the kernel resolve path, and asks where that ended. Unlike stat,
// an O_PATH descriptor sends no request to a file system mounted there.
func locate(path string) (place, error) {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return place{}, err
	}
	defer unix.Close(fd)
	resolved, err := os.Readlink(fmt.Sprintf("/proc/self/fd/%d", fd))
	if err != nil {
		return place{}, err
	}
	fdinfo, err := os.ReadFile(fmt.Sprintf("/proc/self/fdinfo/%d", fd))
	if err != nil {
		return place{}, err
	}
	id, err := strconv.Atoi(field(string(fdinfo), "\n", "mnt_id:"))
	if err != nil {
		return place{}, fmt.Errorf("read the mount id: %w", err)
	}
	mount, err := mountByID(id)
	return place{path: resolved, mount: mount}, err
}

// mountByID returns a line of the mount table, or the zero value.
func mountByID(id int) (mountinfo.Info, error) {
	mounts, err := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) {
		return m.ID != id, m.ID == id
	})
	if err != nil || len(mounts) == 0 {
		return mountinfo.Info{}, err
	}
	return *mounts[0], nil
}

// field returns what follows label in the first part of text that starts with it.
func field(text, separator, label string) string {
	for part := range strings.SplitSeq(text, separator) {
		if value, ok := strings.CutPrefix(part, label); ok {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
