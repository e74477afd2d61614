package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/control"
)

func syncCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "sync MOUNT",
		Short:   "Commit on every node",
		Example: "  scoutctl sync /mnt/scout",
		Args:    cli.Args("MOUNT"),
		RunE: onMount(func(ctx context.Context, conn *control.Conn) error {
			_, err := conn.Sync(ctx, &control.Empty{})
			return err
		}),
	}
}
