package main

import (
	"context"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func growCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "grow MOUNT",
		Short: "Use the space that the volume's devices have gained",
		Long: `Use the space that the volume's devices have gained. Every host must already see
their new size. A volume never shrinks.`,
		Example: "  truncate -s 20G volume.img && scoutctl grow /mnt/scout",
		Args:    cli.Args("MOUNT"),
		RunE: onMount(func(ctx context.Context, conn *socket.Conn) error {
			g, err := conn.Grow(ctx, &emptypb.Empty{})
			if err != nil {
				return err
			}
			return sayf("data      %s\nmetadata  %s\n", growth(g.DataBefore, g.DataAfter), growth(g.MetaBefore, g.MetaAfter))
		}),
	}
}

func growth(before, after uint64) string {
	if before == after {
		return cli.Bytes(after) + ", as before"
	}
	return cli.Bytes(after) + ", up from " + cli.Bytes(before)
}
