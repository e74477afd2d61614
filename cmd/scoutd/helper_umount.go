package main

import (
	"errors"
	"os"
	"os/exec"
	"time"

	"github.com/scout-archive/scout/internal/access/mounthelper"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// umountHelper is the helper's name in messages.
const umountHelper = "umount.fuse.scout"

// stopTimeout is the longest that a node takes to unmount, commit and leave.
const stopTimeout = leaveTimeout + 30*time.Second

// runUmountHelper takes the mount point, and then umount's flags. It returns the exit code.
func runUmountHelper(args []string) int {
	err := mounthelper.Unmount(args, stopTimeout)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return exit.ExitCode() // umount has said why
	}
	if err != nil {
		cli.Report(os.Stderr, umountHelper, err)
		return exitMountFailed
	}
	return 0
}
