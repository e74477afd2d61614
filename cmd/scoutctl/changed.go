package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func changedCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "changed MOUNT",
		Short: "List what has changed, without scanning",
		Long: `List each file's latest change, oldest first, with paths from the volume's root.
You see only what lies in directories that you could list.

The text form ends by printing, on standard error, the cursor to continue from.
In JSON, pass the last object's cursor to --since.`,
		Example: `  scoutctl changed /mnt/scout
  scoutctl changed /mnt/scout --data --since "$cursor" --json`,
		Args: cli.Args("MOUNT"),
	}
	request, out, flags := &controlpb.ChangesRequest{}, newPrinter[change](cmd), cmd.Flags()
	flags.StringVar(&request.Since, "since", "", "only changes after this `cursor`")
	flags.BoolVar(&request.Data, "data", false, "only regular files whose contents changed")
	flags.Uint64Var(&request.Limit, "limit", 0, "stop after `N` changes")
	flags.BoolVar(&request.Follow, "follow", false, "wait for more changes, until Ctrl-C")
	cmd.PreRunE = func(*cobra.Command, []string) error {
		if flags.Changed("limit") && request.Limit == 0 {
			return cli.Usagef("--limit must be at least 1")
		}
		return nil
	}
	cmd.RunE = onMount(func(ctx context.Context, conn *socket.Conn) error {
		return out.finish(listChanges(ctx, conn, request, out))
	})
	return cmd
}

func listChanges(ctx context.Context, conn *socket.Conn, request *controlpb.ChangesRequest, out printer[change]) error {
	if request.Follow {
		var stop context.CancelFunc
		ctx, stop = signal.NotifyContext(untilClosed(ctx), syscall.SIGINT, syscall.SIGTERM)
		defer stop()
	}
	var next string
	for batch, err := range rpc.Receive(conn.Changes(ctx, request)) {
		if cause := context.Cause(ctx); errors.Is(cause, errClosed) {
			return cause
		} else if cause != nil {
			break
		} else if err != nil {
			return err
		}
		if err := printChanges(out, batch.Changes); err != nil {
			return err
		}
		next = batch.Next
	}
	if !out.json && next != "" {
		fmt.Fprintln(os.Stderr, "continue with --since", next)
	}
	return nil
}

func printChanges(out printer[change], changes []*controlpb.Change) error {
	for _, c := range changes {
		if err := out.print(change{c.Cursor, c.Ino, newJSONPath(c.Path), c.Type, c.Deleted}); err != nil {
			return err
		}
	}
	return out.Flush()
}

type change struct {
	Cursor string `json:"cursor"`
	Ino    uint64 `json:"ino"`
	jsonPath
	Type    string `json:"type"`
	Deleted bool   `json:"deleted"`
}

// String sets "deleted" off with a tab, which no printed name contains.
func (c change) String() string {
	if c.Deleted {
		return cli.Quote(c.Path) + "\tdeleted"
	}
	return cli.Quote(c.Path)
}
