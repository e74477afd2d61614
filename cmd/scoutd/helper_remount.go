package main

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/scout-archive/scout/internal/access/mounthelper"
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
	return mounthelper.Remount(ctx, dir, optionWords(wanted))
}

// flagsOfNode returns the flags with which the node at dir was started, if those can be found.
func flagsOfNode(dir string) (flags *pflag.FlagSet, ok bool) {
	args := mounthelper.NodeArguments(dir)
	flags = mountCommand().Flags()
	return flags, len(args) > 0 && flags.Parse(args) == nil
}

// fixedOption names an option that is wanted, and that a running node cannot take on.
// mount(8) repeats all of fstab's options, so those that the node already has must pass.
func fixedOption(running, wanted *pflag.FlagSet) (name string) {
	wanted.Visit(func(f *pflag.Flag) {
		if f.Name != "options" && f.Value.String() != running.Lookup(f.Name).Value.String() {
			name = f.Name
		}
	})
	for _, word := range []string{"syncfs", "nosyncfs", "nouring"} {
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
