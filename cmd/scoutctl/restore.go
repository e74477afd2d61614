package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore PATH (--as-of TIME | --snapshot NAME)",
		Short: "Give back a file or a tree as it was",
		Long: `Make PATH as it was at any moment within [trash] keep, or in a snapshot: names,
links, owners, modes, times, ACLs, xattrs and contents. It moves no data and
needs no agent. Files come back offline.

Without --to, it changes only what differs. What it replaces or removes stays in
the history, so the restore can be undone. A file in the way that has no copy is
not deleted, but moved to a folder beside PATH, and named.

A file whose contents of that moment had no copy is named, is left as it is now,
and makes the exit code 1. You get back what was and is yours; root gets all.`,
		Example: `  scoutctl restore projects/alpha --as-of 2h --dry-run
  scoutctl restore projects/alpha --as-of "2027-01-02 09:30" --to alpha.before
  scoutctl restore projects/alpha --snapshot delivery`,
		Args: cli.Args("PATH"),
	}
	r := &treeRestore{cmd: cmd, out: newPrinter[treeChange](cmd), request: new(controlpb.TreeRequest), totals: new(controlpb.TreeTotals)}
	var asOf timeFlag
	flags := cmd.Flags()
	flags.Var(&asOf, "as-of", "as it was at this `time`")
	flags.StringVar(&r.request.Snapshot, "snapshot", "", "as it is in the snapshot of this `name`")
	flags.StringVar(&r.to, "to", "", "make this new `path`, in the same volume, the tree")
	flags.BoolVar(&r.request.DryRun, "dry-run", false, "list what would change, and change nothing")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if asOf.IsZero() == (r.request.Snapshot == "") {
			return cli.Usagef("pass either --as-of TIME or --snapshot NAME")
		}
		// An empty variable in a script must not turn a restore to one side into one in place.
		if flags.Changed("to") && r.to == "" {
			return cli.Usagef("--to is empty")
		}
		r.path, r.request.AsOf = args[0], rpc.Timestamp(asOf.Time)
		return r.out.finish(r.run(cmd.Context()))
	}
	return cmd
}

// A treeRestore is one run of the command.
type treeRestore struct {
	cmd      *cobra.Command
	out      printer[treeChange]
	path, to string
	request  *controlpb.TreeRequest

	mountDir string
	progress *cli.Progress
	// first is nil until the restore has begun.
	first   *controlpb.TreeBatch
	totals  *controlpb.TreeTotals
	outcome error
}

func (r *treeRestore) run(ctx context.Context) error {
	r.progress = cli.NewProgress("restore")
	err := r.ask(ctx)
	r.progress.Clear()
	if err != nil {
		err = fmt.Errorf("%s %s: %w", verb(r.cmd), cli.Quote(r.path), err)
	}
	// A restore that was refused outright has nothing to sum up.
	if t := r.totals; cmp.Or(err, r.outcome) != nil && t.RestoredFiles+t.UnchangedFiles+t.Altered == 0 && t.FailedFiles <= 1 {
		return cmp.Or(err, r.outcome)
	}
	r.out.Flush()
	return r.conclude(cmp.Or(err, r.outcome))
}

func (r *treeRestore) ask(ctx context.Context) (err error) {
	mount, inVolume, err := ctl.LocateAbsent(r.path)
	if err != nil {
		return err
	}
	r.mountDir, r.request.Path = mount.Dir, inVolume
	if r.to != "" {
		r.request.To, err = ctl.LocateDestination(mount, r.to)
		if err != nil {
			return err
		}
	}
	conn, err := socket.Dial(mount)
	if err != nil {
		return err
	}
	defer conn.Close()
	return rpc.Each(ctx, conn.RestoreTree, r.request, r.take)
}

func (r *treeRestore) take(batch *controlpb.TreeBatch) error {
	if r.first == nil {
		r.first = batch
	}
	if batch.Doubt != "" {
		r.fail(r.path, errors.New(batch.Doubt))
	}
	for _, c := range batch.Changes {
		name := path.Join(r.path, c.Below)
		switch {
		case c.Action == controlpb.TreeChange_SET_ASIDE:
			name = path.Join(r.mountDir, c.Below)
			r.progress.Clear()
			warn(fmt.Sprintf("what was in the way is kept as %s: %v", cli.Quote(name), c.Failure))
		case c.Failure != nil:
			r.fail(name, c.Failure)
		case r.to != "":
			name = path.Join(r.to, c.Below)
		}
		if c.Failure == nil || r.out.json {
			r.progress.Clear()
			_ = r.out.print(treeChange{newJSONPath(name), enumKeyword(c.Action), c.Type, c.Size}) // finish has the error
		}
	}
	r.totals = cmp.Or(batch.Totals, r.totals)
	done := r.totals.RestoredFiles + r.totals.UnchangedFiles + r.totals.FailedFiles
	r.progress.Set(done, 0, cli.Count(done, "file"))
	return nil
}

func (r *treeRestore) fail(name string, err error) {
	r.progress.Clear()
	cli.Report(os.Stderr, program, fmt.Errorf("%s %s: %w", verb(r.cmd), cli.Quote(name), err))
	r.outcome = cli.ErrReported
}

func (r *treeRestore) conclude(outcome error) error {
	t, words := r.totals, summaryWords{"restored", "unchanged", "failed"}
	removed := "removed"
	if r.request.DryRun {
		words.done, removed = "would restore", "would remove"
	}
	fmt.Fprintf(os.Stderr, "as of %s\n", cli.FormatTime(rpc.Time(r.first.AsOf)))
	if t.Removed > 0 {
		fmt.Fprintf(os.Stderr, "%s %s that it did not have\n", removed, cli.Count(t.Removed, "name"))
	}
	if t.Altered > 0 && !r.request.DryRun && r.first.Began != nil {
		fmt.Fprintf(os.Stderr, "to undo this, restore it with --as-of %s\n", exactTime(rpc.Time(r.first.Began)))
	}
	return words.conclude(ctl.Summary{
		Done:    admin.Amount{Files: t.RestoredFiles, Bytes: t.RestoredBytes},
		Already: admin.Amount{Files: t.UnchangedFiles, Bytes: t.UnchangedBytes},
		Failed:  admin.Amount{Files: t.FailedFiles, Bytes: t.FailedBytes},
	}, outcome)
}

// exactTime spells a time so that --as-of reads it back to the nanosecond.
func exactTime(t time.Time) string { return t.Local().Format("2006-01-02T15:04:05.000000000Z07:00") }

type treeChange struct {
	jsonPath
	Action string `json:"action"`
	Type   string `json:"type"`
	Size   uint64 `json:"size"`
}

func (c treeChange) String() string { return fmt.Sprintf("%-7s %s", c.Action, cli.Quote(c.Path)) }
