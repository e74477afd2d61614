package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/control"
)

func releaseCommand() *cobra.Command {
	return movesFiles(control.Verb_RELEASE, &cobra.Command{
		Use:   "release PATH...",
		Short: "Free the blocks of archived files",
		Long: `Free the blocks of files whose current contents have a copy in the archive. Names,
sizes and times stay as they are, and reading a file brings it back. You must own
a file, or be able to write it.`,
		Example: `  scoutctl release big.dat
  find . -type f -size +1G -print0 | scoutctl release -0 --files-from -`,
	})
}
