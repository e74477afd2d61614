// Package mounthelper does what scoutd must when mount(8) or umount(8) runs it as a
// helper, other than starting a node.
//
// It works on the mount of another process, which may be dead or frozen. It finds mounts
// in the mount table, and their nodes by their control sockets and /proc.
package mounthelper

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// Remount changes the flags of the mount at dir. If that leaves it read-only, all its
// changes are durable when Remount returns nil.
func Remount(ctx context.Context, dir string, options []string) error {
	readOnly, err := fusedev.Remount(dir, options)
	if err != nil {
		return fmt.Errorf("remount %s: %w", cli.Quote(dir), err)
	}
	if !readOnly {
		return nil
	}
	// The kernel syncs too, but not every mount hears that, and it reports no failure.
	if err := syncVolume(ctx, dir); err != nil {
		return fmt.Errorf("%s is read-only, but its changes may not be durable: %w", cli.Quote(dir), err)
	}
	return nil
}

func syncVolume(ctx context.Context, dir string) error {
	conn, err := ctl.DialPath(dir)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Sync(ctx, &emptypb.Empty{})
	return err
}

// NodeArguments returns the command line, without the program, of the node that serves
// dir. It is empty if the node is dead or its process cannot be seen from here.
func NodeArguments(dir string) []string {
	mount, err := fusedev.Find(dir)
	if err != nil {
		return nil
	}
	pid, err := socket.DaemonPID(mount)
	if err != nil {
		return nil
	}
	return argumentsOf(pid)
}

// argumentsOf returns a process's command line without the program, or nothing if that cannot be read.
func argumentsOf(pid int) []string {
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return strings.Split(strings.TrimSuffix(string(line), "\x00"), "\x00")[1:]
}

// IsRepeatedByMountAll reports whether mount -a is asking for a mount that is there. It passes over those
// of other file systems by itself, but takes one whose root in the mount table is not / for some other mount.
func IsRepeatedByMountAll(device, dir string) bool {
	mount, err := fusedev.Find(dir)
	if err != nil || mount.Path != mount.Dir || mount.Root != "/" || mount.Source != device {
		return false
	}
	return slices.ContainsFunc(argumentsOf(os.Getppid()), allFlag.MatchString)
}

// allFlag matches mount's -a, alone or after letters that take no value.
var allFlag = regexp.MustCompile(`^(--all$|-[cfFilnrsvw]*a)`)
