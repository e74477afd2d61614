package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/scout-archive/scout/cmd/internal/version"
	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/mounthelper"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/daemon"
)

// mount(8) runs scoutd under this name for a file system of type scout.
const mountHelper = "mount.scout"

// The exit codes of mount(8), which passes on its helper's.
const (
	exitMountUsage  = 1
	exitMountFailed = 32
)

func runMountHelper(ctx context.Context) int {
	return [...]int{0, exitMountFailed, exitMountUsage}[cli.Run(ctx, mountHelperCommand(), version.Formats())]
}

func mountHelperCommand() *cobra.Command {
	var options []string
	var sloppy, fake, verbose bool
	var namespace string
	cmd := &cobra.Command{
		Use:   mountHelper + " DEVICE DIR",
		Short: "Mount a Scout volume for mount(8) and fstab",
		Long: `Run scoutd mount in the background, and return once the volume is mounted.

Each flag of scoutd mount is an option, without its dashes: etcd=URL, no-kill,
cache-size=1G. Further URLs may follow etcd=URL after commas. The options of
scoutd mount -o are taken too, and those that are meant for mount(8) or systemd
are passed over. The log goes to syslog, unless log-file is given.

With remount, it changes ro, rw, nosuid, nodev, noexec and noatime on a mount
that is there. After remount,ro all changes are durable.

The exit code is 0 if the volume is mounted, 1 for wrong usage, and 32 for any
other failure. umount returns once the node has committed and left the volume.`,
		Example: `  mount -t scout /dev/sdb /mnt/scout -o etcd=http://10.0.0.1:2379,http://10.0.0.2:2379
  echo '/dev/sdb /mnt/scout scout _netdev,nofail,etcd=http://10.0.0.1:2379 0 0' >> /etc/fstab`,
		Args:              cli.Args("DEVICE", "DIR"),
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		RunE: func(cmd *cobra.Command, args []string) error {
			if namespace != "" {
				return cli.Usagef("a node cannot mount in another namespace; run mount under nsenter")
			}
			flags, isRemount, err := mountFlags(strings.Join(options, ","), sloppy)
			if err != nil {
				return cli.Usagef("%w", err)
			}
			if isRemount && fake {
				return nil
			}
			if isRemount {
				return remount(cmd.Context(), args[1], flags)
			}
			if mounthelper.IsRepeatedByMountAll(args[0], args[1]) {
				return nil
			}
			line := slices.Concat([]string{"mount", "--daemon"}, flags, []string{"--"}, args)
			output := io.Discard
			if verbose {
				output = os.Stdout
				fmt.Println("scoutd", strings.Join(line, " "))
			}
			if fake {
				return nil
			}
			return daemon.Start(cmd.Context(), line, output)
		},
	}
	flags := cmd.Flags()
	flags.StringArrayVarP(&options, "options", "o", nil, "comma-separated `options`")
	flags.BoolVarP(&sloppy, "sloppy", "s", false, "pass over unknown options")
	flags.BoolVarP(&fake, "fake", "f", false, "check the options, and mount nothing")
	flags.BoolVarP(&verbose, "verbose", "v", false, "print the command line of scoutd, and its answer")
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.StringP("types", "t", "", "the `type` given to mount(8); ignored")
	flags.StringVarP(&namespace, "namespace", "N", "", "another mount `namespace`; refused")
	return cmd
}

// forMountItself are the options that mean nothing to a node, and that fusedev does not know.
var forMountItself = []string{
	"user", "nouser", "users", "owner", "group", "comment",
	"silent", "loud", "lazytime", "nolazytime", "norelatime", "nostrictatime", "nomand", "noiversion",
}

// mountFlags turns the argument of -o into flags for scoutd mount. isRemount is set if it asks for a remount.
func mountFlags(options string, sloppy bool) (args []string, isRemount bool, err error) {
	words, err := splitOptions(options)
	if err != nil {
		return nil, false, err
	}
	isRemount = slices.Contains(words, "remount")
	flags := mountCommand().Flags()
	for _, word := range words {
		name, _, _ := strings.Cut(word, "=")
		flag := flags.Lookup(strings.ReplaceAll(name, "_", "-"))
		switch {
		case flag != nil && name != "daemon" && name != "options":
			arg, err := asFlag(flag, word)
			if err != nil {
				return nil, false, fmt.Errorf("option %s: %w", cli.Quote(word), err)
			}
			args = append(args, arg)
		case strings.HasPrefix(strings.ToLower(name), "x-") || slices.Contains(forMountItself, name):
		case fusedev.IsOption(word):
			args = append(args, "--options="+word)
		case word == "remount" || isRemount && slices.Contains(shownByKernel, name):
		case !sloppy:
			return nil, false, fmt.Errorf("unknown option %q", word)
		}
	}
	return args, isRemount, nil
}

func asFlag(flag *pflag.Flag, word string) (string, error) {
	_, value, given := strings.Cut(word, "=")
	if !given {
		value = flag.NoOptDefVal
		if value == "" {
			return "", errors.New("it needs a value")
		}
	}
	return "--" + flag.Name + "=" + value, flag.Value.Set(value)
}

// splitOptions splits at commas, but not within double quotes, which it drops,
// nor before a further address of etcd, nor within a number.
func splitOptions(options string) (words []string, err error) {
	quoted := false
	for part := range strings.SplitSeq(options, ",") {
		last, text := len(words)-1, strings.ReplaceAll(part, `"`, "")
		if quoted || last >= 0 && continues(words[last], text) {
			words[last] += "," + text
		} else if part != "" {
			words = append(words, text)
		}
		quoted = quoted != (strings.Count(part, `"`)%2 == 1)
	}
	if quoted {
		return nil, errors.New("the options have a quotation mark that is not closed")
	}
	return words, nil
}

// splitNumber matches an option whose number has a comma. No option starts with a digit.
var splitNumber = regexp.MustCompile(`^[^=]+=[\d,]+,\d[^,]*$`)

// continues reports whether the text after a comma belongs to the option before it.
func continues(option, text string) bool {
	return strings.HasPrefix(option, "etcd=") && isAddress(text) || splitNumber.MatchString(option+","+text)
}

// isAddress goes by a colon, which no option has in its name.
func isAddress(word string) bool { return strings.Contains(word, ":") && !strings.Contains(word, "=") }
