package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/control"
)

func stageCommand() *cobra.Command {
	return movesFiles(control.Verb_STAGE, &cobra.Command{
		Use:   "stage PATH...",
		Short: "Bring released files back from the archive",
		Long: `Bring released files back from the archive, and return once they are online. An
agent must be running. You must be able to read a file.`,
		Example: `  scoutctl stage big.dat
  scoutctl stage --files-from inputs.txt`,
	})
}
