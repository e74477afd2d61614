package ctl

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"

	"github.com/moby/sys/mountinfo"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/socket"
)

// A locator turns the user's paths into paths within volumes. As in lstat, a
// symlink at the end is not followed. A list of many files in one directory costs
// one look at the mount table, and no request to the mount for each.
type locator struct {
	mountPoints map[string]bool
	// follow has a symlink at the end followed after all, which does take a request for each file.
	follow bool

	dir   string // the last directory looked up
	found fusedev.Info
}

func newLocator() (*locator, error) {
	mounts, err := mountinfo.GetMounts(nil)
	l := &locator{mountPoints: map[string]bool{}}
	for _, m := range mounts {
		l.mountPoints[m.Mountpoint] = true
	}
	return l, err
}

// locate returns the mount that holds a file, and the file's path from the root of the volume.
func (l *locator) locate(name string) (mount fusedev.Info, inVolume string, err error) {
	dir, base := path.Split(name)
	if base == "" || base == "." || base == ".." || l.follow && isSymlink(name) {
		return find(name)
	}
	if dir = cmp.Or(dir, "."); dir != l.dir {
		found, _, err := find(dir)
		if errors.Is(err, fusedev.ErrNotScout) {
			return findUnlessSymlink(name)
		} else if err != nil {
			return mount, "", err
		}
		l.dir, l.found = dir, found
	}
	if l.mountPoints[path.Join(l.found.Path, base)] {
		return find(name)
	}
	return l.found, path.Join(volumePath(l.found), base), nil
}

// findUnlessSymlink is for a name outside Scout, which may yet be a mount point.
func findUnlessSymlink(name string) (fusedev.Info, string, error) {
	if isSymlink(name) {
		return fusedev.Info{}, "", errors.New("a symlink that is not in a Scout mount; name its target")
	}
	return find(name)
}

func isSymlink(name string) bool {
	_, err := os.Readlink(name)
	return err == nil
}

// find follows symlinks. Its errors leave out the name.
func find(name string) (fusedev.Info, string, error) {
	mount, err := fusedev.Find(name)
	if err != nil {
		return mount, "", cmp.Or(errors.Unwrap(err), err)
	}
	return mount, volumePath(mount), nil
}

func volumePath(mount fusedev.Info) string {
	return path.Join(mount.Root, strings.TrimPrefix(mount.Path, mount.Dir))
}

// DialPath connects to the scoutd of the mount that holds a path.
func DialPath(name string) (*socket.Conn, error) {
	mount, _, err := find(name)
	if err != nil {
		return nil, err
	}
	return socket.Dial(mount)
}

// LocateAbsent is for a file that need not exist, nor the directories above it.
// It returns the mount that would hold it, and its path from the root of the volume.
func LocateAbsent(name string) (mount fusedev.Info, inVolume string, err error) {
	l, err := newLocator()
	if err != nil {
		return mount, "", err
	}
	for below := ""; ; {
		mount, inVolume, err = l.locate(name)
		dir, base := path.Split(strings.TrimRight(name, "/"))
		if !errors.Is(err, fs.ErrNotExist) || base == "" || base == "." || base == ".." {
			return mount, path.Join(inVolume, below), err
		}
		name, below = cmp.Or(dir, "."), path.Join(base, below)
	}
}
