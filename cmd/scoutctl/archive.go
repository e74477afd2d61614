package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

func archiveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "archive PATH...",
		Short: "Copy files to the archive now",
		Long: `Copy files to the archive now, whatever their rule's delay, and return once the
copies are durable. An agent must be running. You must own a file, or be able to
write it.`,
		Example: `  scoutctl archive big.dat
  scoutctl archive -r /mnt/scout/projects`,
	}
	paths := newPathFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		words := summaryWords{"archived", "already archived", "failed"}
		return paths.runWithSummary(cmd, args, ctl.Job{Verb: controlpb.Verb_ARCHIVE}, words)
	}
	return cmd
}
