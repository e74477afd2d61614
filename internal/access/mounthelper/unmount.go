package mounthelper

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// Unmount has umount(8) do its usual work, and then waits up to timeout for the node to
// exit. The kernel would not wait, and a host that shuts down takes the network away
// next, before the node's last commit. args are the mount point and then umount's flags.
// If umount itself fails, the error is an *exec.ExitError.
func Unmount(args []string, timeout time.Duration) error {
	// A helper may have no PATH. The mount point is canonical already, and a look at it could hang.
	umount := exec.Command("/bin/umount", append([]string{"--internal-only", "--no-canonicalize"}, args...)...)
	umount.Stdout, umount.Stderr = os.Stdout, os.Stderr
	if len(args) == 0 || slices.Contains(args, "-N") {
		return umount.Run()
	}
	// A mount may cover the dead one that it replaced.
	unmount := func(run func() error) error {
		if err := run(); err != nil {
			return err
		}
		if err := fusedev.ClearDead(args[0]); !errors.Is(err, os.ErrNotExist) {
			return err
		}
		return nil
	}
	if slices.Contains(args, "-l") {
		return unmount(func() error { return runUntilDetached(umount, args[0]) })
	}
	mount, node, err := findNode(args[0])
	if err != nil {
		return unmount(umount.Run) // The mount is dead, or its node is in another PID namespace.
	}
	defer unix.Close(node)
	if err := unmount(umount.Run); err != nil || !mount.Ended() { // A bind mount keeps the node going.
		return err
	}
	if !exitsWithin(node, timeout) {
		return fmt.Errorf("%s is unmounted, but its node has not left the volume; see its log", cli.Quote(mount.Dir))
	}
	return nil
}

// runUntilDetached runs a lazy umount, but waits only until the mount has left dir. The end of a
// fuseblk mount waits for a word from its node, which may be frozen.
func runUntilDetached(umount *exec.Cmd, dir string) error {
	before, err := fusedev.Find(dir)
	if err != nil {
		return umount.Run()
	}
	// It gets pipes of its own, so that if it stays behind it holds none of the caller's.
	umount.Stdout, umount.Stderr = io.MultiWriter(os.Stdout), io.MultiWriter(os.Stderr)
	ended := make(chan error, 1)
	go func() { ended <- umount.Run() }()
	for {
		select {
		case err := <-ended:
			return err
		case <-time.After(100 * time.Millisecond):
		}
		if now, _ := fusedev.Find(dir); now != before {
			return nil
		}
	}
}

// findNode returns a pidfd for the process that serves dir.
func findNode(dir string) (mount fusedev.Info, pidfd int, err error) {
	mount, err = fusedev.Find(dir)
	if err != nil {
		return mount, 0, err
	}
	pid, err := socket.DaemonPID(mount)
	if err != nil {
		return mount, 0, err
	}
	pidfd, err = unix.PidfdOpen(pid, 0)
	return mount, pidfd, err
}

func exitsWithin(pidfd int, d time.Duration) bool {
	for deadline := time.Now().Add(d); ; {
		left := max(0, time.Until(deadline).Milliseconds())
		if n, err := unix.Poll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, int(left)); !errors.Is(err, unix.EINTR) {
			return n > 0
		}
	}
}
