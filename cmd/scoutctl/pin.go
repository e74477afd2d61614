package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

func pinCommand() *cobra.Command {
	return movesFiles(controlpb.Verb_PIN, &cobra.Command{
		Use:   "pin PATH...",
		Short: "Keep files online",
		Long: `Keep files from being released, by anyone, until they are unpinned. Those that are
offline are staged, which needs an agent. A pinned file is archived like any other.
You must own a file, or be able to write it.`,
		Example: `  scoutctl pin reference.fa
  scoutctl pin -r /mnt/scout/tools`,
	})
}

func unpinCommand() *cobra.Command {
	return movesFiles(controlpb.Verb_UNPIN, &cobra.Command{
		Use:     "unpin PATH...",
		Short:   "Let pinned files be released again",
		Long:    "Let pinned files be released again. You must own a file, or be able to write it.",
		Example: "  scoutctl unpin reference.fa",
	})
}
