// Scoutctl makes, checks and administers Scout volumes, and moves files between
// a volume and its archive.
//
// Commands that name a device work on it directly. The rest ask the scoutd that
// serves the mount, over its control socket.
//
// It is large because it has the flags, the help and the printing of every verb, a file for each.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/cmd/internal/version"
	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/sys/cli"
)

const program = "scoutctl"

func main() {
	signal.Ignore(syscall.SIGPIPE) // see errClosed
	cli.EnableColour()
	os.Exit(cli.Run(context.Background(), rootCommand(), version.Formats()))
}

func rootCommand() *cobra.Command {
	root := cli.Group(program, "Make, inspect and administer Scout volumes")
	root.Example = "  scoutctl status /mnt/scout\n  scoutctl help stage"
	topic := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
		}
		root.AddCommand(commands...)
	}
	topic("Watching", statusCommand(), topCommand(), queueCommand(), quotaCommand(), changedCommand(), auditCommand())
	topic("Files", lsCommand(), statCommand(), findCommand(), duCommand(), cpCommand(), cmpCommand(), trashCommand())
	topic("Fixity", sumCommand(), verifyCommand())
	topic("The past", restoreCommand(), historyCommand(), snapshotCommand())
	topic("Tiers", archiveCommand(), releaseCommand(), stageCommand(), pinCommand(), unpinCommand(), cancelCommand())
	topic("Retention", retainCommand(), holdCommand(), unholdCommand())
	topic("A mounted volume", configCommand(), repoCommand(), deviceScrubCommand(), syncCommand(), growCommand(), fenceCommand())
	topic("A device", mkfsCommand(), checkCommand(), upgradeCommand(), takeoverCommand(), recoverCommand())
	root.SetOut(lenient{})
	cli.FitHelp(root)
	return root
}

// onMount returns a command's RunE, for one whose first argument is MOUNT.
func onMount(run func(ctx context.Context, conn *socket.Conn) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		conn, err := ctl.DialPath(args[0])
		if err == nil {
			defer conn.Close()
			err = run(cmd.Context(), conn)
		}
		if err != nil {
			return fmt.Errorf("%s %s: %w", verb(cmd), cli.Quote(args[0]), err)
		}
		return nil
	}
}

// verb returns a command's words, such as "config apply".
func verb(cmd *cobra.Command) string { return cmd.CommandPath()[len(program)+1:] }
