// Package fusedev mounts and unmounts Scout's FUSE file system, and carries
// requests, replies and notifications: over its /dev/fuse descriptor, as in serve.go, or
// where the kernel offers that, over io_uring, as in ring.go.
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
	"time"

	"golang.org/x/sys/unix"
)

const (
	subtype = "scout"

	// The kernel has two FUSE drivers; fuseblk.go says when the second is used.
	plainDriver, blockDriver = "fuse", "fuseblk"
	plainType, blockType     = plainDriver + "." + subtype, blockDriver + "." + subtype

	// answerTimeout is how long a mount may take to show whether it is dead.
	answerTimeout = 2 * time.Second
)

// IsType reports whether a type in the mount table is that of a Scout mount.
func IsType(name string) bool { return name == plainType || name == blockType }

// attached is a new mount whose INIT has been answered.
type attached struct {
	transport
	// onChild is set if the volume's root is a child of the FUSE root.
	onChild bool
	// noSync is why sync does not reach a mount that it should reach.
	noSync error
	// hidden is some of what the folder beneath holds, if that had to be uncovered.
	hidden []string
}

// A mounter is one way to change the mount table.
type mounter interface {
	mount(dir string, s settings, h Handler) (attached, error)
	// replace is mount for a folder that has a dead mount on it.
	replace(dead place, s settings, h Handler) (attached, error)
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

// Check reports why Mount would refuse, and changes nothing. It returns the
// mount point: absolute, with symlinks resolved.
func Check(dir string, o Options) (resolved string, err error) {
	if _, err := o.parse(isRoot()); err != nil {
		return "", err
	}
	p, err := inspect(dir)
	return p.path, explain(dir, err)
}

func explain(dir string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, unix.ENOENT):
		return fmt.Errorf("mount point %s: %w; create it first", dir, err)
	}
	return fmt.Errorf("mount point %s: %w", dir, err)
}

// Mount mounts at dir, in place of any dead Scout mount there, and has h answer the
// kernel's INIT. Whoever touches the mount waits for Serve.
func Mount(dir string, o Options, h Handler) (*Conn, error) {
	return mountWith(defaultMounter(), dir, o, h)
}

func mountWith(m mounter, dir string, o Options, h Handler) (*Conn, error) {
	s, err := o.parse(isRoot())
	if err != nil {
		return nil, err
	}
	before, err := uncover(m, dir)
	if err != nil {
		return nil, explain(dir, err)
	}
	var a attached
	if before.isMountPoint() {
		a, err = m.replace(before, s, h)
	} else {
		a, err = m.mount(before.path, s, h)
	}
	if err != nil {
		return nil, fmt.Errorf("mount on %s: %w", before.path, err)
	}
	device, err := a.file()
	var p place
	if err == nil {
		p, err = locate(before.path)
	}
	if err == nil && !IsType(p.mount.FSType) {
		err = ErrNotScout
	}
	if err != nil {
		// This leaves a dead mount, which the next Mount replaces.
		err = errors.Join(err, a.rings.stop(), device.Close())
		return nil, fmt.Errorf("find the new mount on %s: %w", before.path, err)
	}
	c := &Conn{
		device: device, rings: a.rings, noRings: a.noRings, mounter: m, mount: p.mount,
		replacement: before.isMountPoint(), hidden: a.hidden, noSync: a.noSync, onChild: a.onChild,
	}
	c.readOnly.Store(hasOption(p.mount, "ro"))
	if c.replacement && p.mount.Parent == before.mount.ID {
		c.covered = &before.mount
	}
	c.holdAbortFile()
	return c, nil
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
type syscalls struct {
	// neverBeneath behaves as where the kernel refuses to put one mount beneath another.
	neverBeneath bool
}

func (syscalls) mount(dir string, s settings, h Handler) (attached, error) {
	sb, err := newSuperblock(s, h)
	if err != nil {
		return attached{}, err
	}
	return sb.finish(sb.attach(dir, 0))
}

func (syscalls) unmount(dir string) error {
	return unix.Unmount(dir, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
}
