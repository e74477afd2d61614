package main

import (
	"context"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func syncCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "sync MOUNT",
		Short:   "Commit on every node",
		Example: "  scoutctl sync /mnt/scout",
		Args:    cli.Args("MOUNT"),
		RunE: onMount(func(ctx context.Context, conn *socket.Conn) error {
			_, err := conn.Sync(ctx, &emptypb.Empty{})
			return err
		}),
	}
}
