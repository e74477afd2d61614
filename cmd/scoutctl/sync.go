package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func syncCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "sync MOUNT",
		Short:   "Commit on every node",
		Example: "  scoutctl sync /mnt/scout",
		Args:    cli.Args("MOUNT"),
		RunE: onMount(func(ctx context.Context, conn *admin.Conn) error {
			_, err := conn.Sync(ctx, &admin.Empty{})
			return err
		}),
	}
}
