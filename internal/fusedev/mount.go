// Package fusedev mounts and unmounts Scout's FUSE file system, and carries
// requests, replies and notifications over its /dev/fuse descriptor.
//
// A mount may be dead or frozen, and a daemon that waits for its own mount
// deadlocks. So mounts are identified through the mount table, never by stat.
// The one request sent is the statfs that tells a dead mount from a live one,
// and it has a timeout.
package fusedev

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/process"
)

const (
	subtype = "scout"
	fsType  = "fuse." + subtype

	// answerTimeout is how long a mount may take to show whether it is dead.
	answerTimeout = 2 * time.Second
)

// A mounter is one way to change the mount table.
type mounter interface {
	// mount returns the /dev/fuse descriptor, close-on-exec: a child that
	// inherited it would keep the mount hanging after the daemon's death.
	mount(dir string, s settings) (fd int, err error)
	// unmount detaches the mount at once, even if it is busy.
	unmount(dir string) error
}

func isRoot() bool { return os.Geteuid() == 0 }

func defaultMounter() mounter {
	if isRoot() {
		return syscalls{}
	}
	return helper{}
}

// Check reports why Mount would refuse. It changes nothing, except that it
// clears a dead Scout mount at dir.
func Check(dir string, o Options) error {
	_, _, err := prepare(defaultMounter(), dir, o)
	return err
}

// Mount mounts at dir. Whoever touches the mount waits for Handshake and Serve.
func Mount(dir string, o Options) (*Conn, error) { return mountWith(defaultMounter(), dir, o) }

func mountWith(m mounter, dir string, o Options) (*Conn, error) {
	dir, s, err := prepare(m, dir, o)
	if err != nil {
		return nil, err
	}
	fd, err := m.mount(dir, s)
	if err != nil {
		return nil, fmt.Errorf("mount on %s: %w", dir, err)
	}
	device := os.NewFile(uintptr(fd), "/dev/fuse")
	p, err := locate(dir)
	if err == nil && p.mount.FSType != fsType {
		err = ErrNotScout
	}
	if err != nil {
		device.Close() // leaves a dead mount, which the next Mount clears
		return nil, fmt.Errorf("find the new mount on %s: %w", dir, err)
	}
	c := &Conn{device: device, mounter: m, mount: p.mount, readOnly: s.flags&unix.MS_RDONLY != 0}
	c.holdAbortFile()
	return c, nil
}

func prepare(m mounter, dir string, o Options) (resolved string, s settings, err error) {
	if s, err = o.parse(isRoot()); err != nil {
		return "", s, err
	}
	resolved, err = vacate(m, dir)
	if errors.Is(err, unix.ENOENT) {
		return "", s, fmt.Errorf("mount point %s: %w; create it first", dir, err)
	}
	if err != nil {
		return "", s, fmt.Errorf("mount point %s: %w", dir, err)
	}
	return resolved, s, nil
}

// vacate resolves dir to a directory with nothing mounted on it.
func vacate(m mounter, dir string) (string, error) {
	for {
		p, err := locate(dir)
		if err != nil {
			return "", err
		}
		if !p.isMountPoint() {
			return p.path, requireDirectory(p.path)
		}
		if p.mount.FSType == fsType {
			process.UnstickDaemon(abortFile(uint32(p.mount.Major), uint32(p.mount.Minor)))
		}
		if p.mount.FSType != fsType || !isDead(p.path) {
			return "", fmt.Errorf("busy: %s (%s) is mounted there; unmount it or choose another folder", p.mount.Source, p.mount.FSType)
		}
		if err := m.unmount(p.path); err != nil {
			return "", fmt.Errorf("clear the dead mount: %w", err)
		}
	}
}

func requireDirectory(path string) error {
	var st unix.Stat_t
	if err := unix.Stat(path, &st); err != nil {
		return err
	}
	if st.Mode&unix.S_IFMT != unix.S_IFDIR {
		return unix.ENOTDIR
	}
	return nil
}

// isDead reports whether the FUSE mount at dir has lost its daemon. It asks
// with statfs, which the kernel never answers from a cache. A frozen daemon may
// wake, and so is not dead.
func isDead(dir string) bool {
	answer := make(chan error, 1)
	go func() { answer <- unix.Statfs(dir, new(unix.Statfs_t)) }()
	select {
	case err := <-answer:
		return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED) || errors.Is(err, unix.ECONNREFUSED)
	case <-time.After(answerTimeout):
		return false
	}
}

// syscalls mounts as root.
type syscalls struct{}

func (syscalls) mount(dir string, s settings) (int, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open /dev/fuse: %w; load the fuse module, or pass the device to this container", err)
	}
	data := fmt.Sprintf("fd=%d,rootmode=%o,user_id=%d,group_id=%d,%s",
		fd, unix.S_IFDIR, os.Geteuid(), os.Getegid(), strings.Join(s.fuseOptions(), ","))
	if err := unix.Mount(s.source, dir, fsType, s.flags, data); err != nil {
		unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func (syscalls) unmount(dir string) error {
	return unix.Unmount(dir, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
}
