package main

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// shownByKernel are options of the mount table, which mount(8) repeats in a remount.
var shownByKernel = []string{"user_id", "group_id", "max_read", "blksize", "seclabel"}

// remount changes the flags of the mount at dir. args are what mountFlags made of the options.
func remount(ctx context.Context, dir string, args []string) error {
	wanted := mountCommand().Flags()
	if err := wanted.Parse(args); err != nil {
		return err
	}
	if running, ok := flagsOfNode(dir); ok {
		if name := fixedOption(running, wanted); name != "" {
			return cli.Usagef("a remount cannot change %s; unmount it and mount it again", name)
		}
	}
	readOnly, err := fusedev.Remount(dir, optionWords(wanted))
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
	conn, err := admin.DialPath(dir)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = conn.Sync(ctx, &admin.Empty{})
	return err
}

// flagsOfNode returns the flags with which the node at dir was started, unless it is dead or out of sight.
func flagsOfNode(dir string) (flags *pflag.FlagSet, ok bool) {
	mount, err := fusedev.Find(dir)
	if err != nil {
		return nil, false
	}
	pid, err := admin.DaemonPID(mount)
	if err != nil {
		return nil, false
	}
	args := argumentsOf(pid)
	flags = mountCommand().Flags()
	return flags, len(args) > 0 && flags.Parse(args) == nil
}

// argumentsOf returns a process's command line without the program, or nothing if that cannot be read.
func argumentsOf(pid int) []string {
	line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
	return strings.Split(strings.TrimSuffix(string(line), "\x00"), "\x00")[1:]
}

// fixedOption names an option that is wanted, and that a running node cannot take on.
// mount(8) repeats all of fstab's options, so those that the node already has must pass.
func fixedOption(running, wanted *pflag.FlagSet) (name string) {
	wanted.Visit(func(f *pflag.Flag) {
		if f.Name != "options" && f.Value.String() != running.Lookup(f.Name).Value.String() {
			name = f.Name
		}
	})
	for _, word := range []string{"syncfs", "nosyncfs"} {
		if slices.Contains(optionWords(wanted), word) && !slices.Contains(optionWords(running), word) {
			name = word
		}
	}
	return name
}

// optionWords returns the words of -o.
func optionWords(flags *pflag.FlagSet) []string {
	options, _ := flags.GetStringArray("options") // scoutd mount has that flag
	return strings.Split(strings.Join(options, ","), ",")
}
