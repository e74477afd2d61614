package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func archiveCommand() *cobra.Command {
	var n node
	cmd := &cobra.Command{
		Use:   "archive DEVICE",
		Short: "Run the archive agent",
		Long: `Run the archive agent: a node without a mount, which copies changed files to the
repos and stages released ones. It follows the configuration stored in the volume;
see scoutctl config apply.`,
		Example: `  scoutd archive volume.img
  scoutd archive /dev/sdb --etcd http://10.0.0.1:2379`,
		Args: cli.Args("DEVICE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return n.run(cmd, func(ctx context.Context) error { return n.archive(ctx, args[0]) })
		},
	}
	n.addFlags(cmd, agentCache)
	return cmd
}

func (n *node) archive(ctx context.Context, device string) error {
	agent := archive.New(archive.Options{Log: n.Log})
	n.Agent = agent
	c, err := n.join(ctx, device)
	if err != nil {
		return err
	}
	if err := n.ready(fmt.Sprintf("node %d is an archive agent", c.Node.ID())); err != nil {
		return n.leave(c, err)
	}
	if err := agent.Run(ctx, c); !errors.Is(err, context.Canceled) {
		return n.leave(c, err)
	}
	return n.leave(c, nil)
}
