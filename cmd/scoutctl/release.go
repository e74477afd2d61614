package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func releaseCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "release PATH...",
		Short: "Free the blocks of archived files",
		Long: `Free the blocks of files whose current contents have a copy in the archive. Names,
sizes and times stay as they are, and reading a file brings it back. You must own
a file, or be able to write it.

--dry-run makes the same checks and frees nothing. It lists the files that would be
released, reports those that would be refused, and exits as the release would.`,
		Example: `  scoutctl release big.dat
  scoutctl release --dry-run -r /mnt/scout/projects
  find . -type f -size +1G -print0 | scoutctl release -0 --files-from -`,
	}
	paths := newPathFlags(cmd)
	dryRun := cmd.Flags().Bool("dry-run", false, "say what would be released and what refused, and free nothing")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if !*dryRun {
			words := summaryWords{"released", "already offline", "failed"}
			return paths.runWithSummary(cmd, args, ctl.Job{Verb: controlpb.Verb_RELEASE}, words)
		}
		job := ctl.Job{Verb: controlpb.Verb_CHECK_RELEASE, Found: func(path string, a *controlpb.Attributes) error {
			paths.bar.Clear()
			return sayf("would release %s (%s)\n", cli.Quote(path), cli.Bytes(a.OnlineBytes))
		}}
		return paths.runWithSummary(cmd, args, job, summaryWords{"would release", "already offline", "would be refused"})
	}
	return cmd
}
