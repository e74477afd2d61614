package main

import (
	"cmp"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func trashRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore PATH...",
		Short: "Bring files back from the trash",
		Long: `Bring back the newest contents that each PATH had in the trash, as an offline file
with its owner, mode, mtime and xattrs. Missing directories are made again. A name
that is in use is never replaced: restore an overwritten file with --to.

With -r, a directory gets back all that it had just before the last burst of
deletions in it, with links, symlinks, empty directories and attributes. For any
other moment, and to undo more than deletions, see scoutctl restore.`,
		Example: `  scoutctl trash restore /mnt/scout/report.pdf
  scoutctl trash restore -r /mnt/scout/projects/alpha
  scoutctl trash restore notes.txt --id 32771.4 --to notes.old`,
	}
	r, paths := &ctl.Restore{}, newPathFlags(cmd)
	cmd.Flags().StringVar(&r.ID, "id", "", "restore this `entry` of trash ls, not the newest")
	cmd.Flags().StringVar(&r.To, "to", "", "restore under this `path`, or into this directory, in the same volume")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if (r.To != "" || r.ID != "") && (len(args) > 1 || paths.list != "") {
			return cli.Usagef("--to and --id take one PATH")
		}
		list, err := paths.openList(args)
		if err != nil {
			return err
		}
		defer list.Close()
		r.Recursive = paths.recursive
		paths.exists = func(name string) bool { return isInTrash(cmd.Context(), name) }
		var outcome error
		r.Failed = func(path string, err error) {
			paths.report(path, err)
			outcome = cli.ErrReported
		}
		r.Burst = printBurst
		err = r.Run(cmd.Context(), paths.names(args, list))
		return summaryWords{"restored", "already there", "failed"}.conclude(r.Summary, cmp.Or(err, outcome))
	}
	return cmd
}

func printBurst(path string, before time.Time, younger uint64) {
	fmt.Fprintf(os.Stderr, "restoring %s as of %s, before its last burst of deletions\n", cli.Quote(path), exactTime(before))
	if younger > 0 {
		warn(fmt.Sprintf("that leaves out %s made during the burst; see scoutctl trash ls", cli.Count(younger, "deleted name")))
	}
}
