// Scoutctl makes, checks and administers Scout volumes, and moves files between
// a volume and its archive.
//
// Commands that name a device work on it directly. The rest ask the scoutd that
// serves the mount, over its control socket.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/control"
)

const program = "scoutctl"

func main() {
	signal.Ignore(syscall.SIGPIPE) // printer.finish deals with a closed pipe
	os.Exit(cli.Run(context.Background(), cli.Group(program, "Make, inspect and administer Scout volumes", slices.Concat([]*cobra.Command{
		mkfsCommand(), checkCommand(), takeoverCommand(), recoverCommand(),
		statusCommand(), syncCommand(), growCommand(), fenceCommand(), configCommand(), changedCommand(),
		statCommand(), lsCommand(), archiveCommand(), releaseCommand(), stageCommand(),
		cli.Group("repo", "Examine, mend and tidy the repos", append(upkeepCommands(), gcCommand(), repackCommand())...), trashCommand(),
	}, queueCommands(), quotaCommands(), moverCommands(), findCommands())...)))
}

// onMount returns a command's RunE, for one whose first argument is MOUNT.
func onMount(run func(ctx context.Context, conn *control.Conn) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		conn, err := control.DialPath(args[0])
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
