package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/units"
)

func fenceCommand() *cobra.Command {
	var node controlpb.NodeRef
	return &cobra.Command{
		Use:   "fence MOUNT NODE",
		Short: "Confirm that a lost node is off",
		Long: `Confirm that a node which status shows as lost is off, so that its space can be
used again. Be sure of it: a node that is only paused could write there later.`,
		Example: "  scoutctl fence /mnt/scout 3",
		Args:    cli.Args("MOUNT", "NODE"),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			node.Id, err = units.ParseCount(args[1])
			if err != nil {
				return cli.Usagef("NODE is a number from scoutctl status, not %q", args[1])
			}
			return nil
		},
		RunE: onMount(func(ctx context.Context, conn *socket.Conn) error {
			_, err := conn.Fence(ctx, &node)
			return err
		}),
	}
}
