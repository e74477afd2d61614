// Scoutd runs one node of a Scout volume: a mount, or the archive agent. For a
// first try, scoutd up runs several.
//
// It prints a line that starts with "ready" once it serves. Told to stop, it
// commits, leaves the volume and exits 0. A node that fails stops serving and
// exits 1.
//
// Run through a link such as mount.scout or umount.fuse.scout, it is the helper of
// mount(8) or umount(8).
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/pprof"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/cmd/internal/version"
	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/fuse/restat"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func main() { os.Exit(run()) }

func run() int {
	name := filepath.Base(os.Args[0])
	if isHelper(name, "umount") {
		return runUmountHelper(os.Args[1:])
	}
	if name == restat.ProgramName {
		restat.Serve(os.Stdin, os.Stdout)
		return 0
	}
	// Signals stay caught until exit: a second Ctrl-C must not cut a commit short.
	ctx, stop := signal.NotifyContext(context.Background(), stopSignals()...)
	defer stop()
	// Nor may a node die because nobody reads its log any more.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	if isHelper(name, "mount") {
		return runMountHelper(ctx)
	}
	return cli.Run(ctx, rootCommand(), version.Formats())
}

// isHelper reports whether name is one by which a program looks for its helper. That goes by the type
// in fstab, or else by the type in the mount table.
func isHelper(name, program string) bool {
	fsType, ok := strings.CutPrefix(name, program+".")
	return ok && (fsType == "scout" || fusedev.IsType(fsType))
}

func rootCommand() *cobra.Command {
	root := cli.Group("scoutd", "Run a node of a Scout volume", mountCommand(), archiveCommand(), upCommand())
	cli.FitHelp(root)
	return root
}

func stopSignals() []os.Signal {
	if signal.Ignored(syscall.SIGHUP) { // by nohup
		return []os.Signal{syscall.SIGTERM, syscall.SIGINT}
	}
	return []os.Signal{syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP}
}

// profile samples the CPU until stop is called, if SCOUT_CPU_PROFILE names a file.
func profile() (stop func(), err error) {
	path := os.Getenv("SCOUT_CPU_PROFILE")
	if path == "" {
		return func() {}, nil
	}
	f, err := os.Create(path)
	if err != nil {
		return nil, fmt.Errorf("SCOUT_CPU_PROFILE: %w", err)
	}
	stop = func() {
		pprof.StopCPUProfile()
		f.Close()
	}
	return stop, pprof.StartCPUProfile(f)
}
