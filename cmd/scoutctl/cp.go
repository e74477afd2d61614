package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin/transfer"
	"github.com/scout-archive/scout/internal/sys/cli"
)

type copying struct {
	*treeJob
	result  printer[copySummary]
	planned printer[plannedChange]
	request ctl.CopyRequest
	dryRun  bool
}

func cpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cp SRC DST",
		Short: "Copy a tree in parallel, into, out of or between volumes",
		Long: `Make DST a copy of SRC, with owners, modes, times, xattrs, ACLs, hard links and holes.

A second run copies only what is missing or has another size or time, and goes
on with large files where the first stopped. What only DST has stays, unless
--delete is given. A file is put inside DST if that is a directory. Offline files
are read from the repos, and are not staged. Exit code 0 means that the whole
copy is durable. Patterns are those of rsync, as for SRC/ with its slash.`,
		Example: `  scoutctl cp /data/run7 /mnt/scout/run7
  scoutctl cp --delete --exclude '*.tmp' --dry-run /data/run7 /mnt/scout/run7
  scoutctl cp --offline /data/huge /mnt/scout/huge
  scoutctl cp --job run8 /data/run8 /mnt/scout/run8   # on each of several hosts`,
		Args: cli.Args("SRC", "DST"),
	}
	c := &copying{treeJob: newTreeJob(cmd)}
	c.result, c.planned = printerOn[copySummary](c.out), printerOn[plannedChange](c.out)
	cmd.Flags().BoolVar(&c.request.Offline, "offline", false, "write contents straight to the repos, and take no space on the device")
	cmd.Flags().StringVar(&c.request.Job, "job", "", "share the work with the others that run this copy under the same `name`")
	cmd.Flags().BoolVar(&c.request.Delete, "delete", false, "remove from DST what SRC lacks, once all of SRC has been read")
	cmd.Flags().BoolVarP(&c.dryRun, "dry-run", "n", false, "list the changes, and make none")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return c.finish(c.run(cmd.Context(), args[0], args[1])) }
	return cmd
}

func (c *copying) run(ctx context.Context, from, to string) error {
	src, dst, err := c.operands(from, to)
	if err != nil {
		return err
	}
	dst, err = c.request.Destination(ctx, src, dst)
	if err != nil {
		return c.about(dst.Name, err)
	}
	return c.open(ctx, src, dst, c.request.Offline, func(a, b ctl.Side) error {
		o, err := c.request.Options(ctx, a, b)
		if err != nil {
			return c.about(b.Label, err)
		}
		o.Options = c.options
		if c.dryRun { // a failure to print stays, and finish meets it
			o.DryRun = func(a transfer.Action) {
				c.say(func() { _ = c.planned.print(plannedChange{newJSONPath(a.Path), a.Kind}) })
			}
		}
		if err := c.watch(func() error { return transfer.Copy(ctx, a.Side, b.Side, o) }); err != nil {
			return c.about(to, err)
		}
		n := &c.counts
		return c.result.print(copySummary{c.summary(), n.Unchanged.Load(), n.Resumed.Load(), n.Deleted.Load(), c.dryRun})
	})
}

type plannedChange struct {
	jsonPath
	Action string `json:"action"`
}

func (p plannedChange) String() string { return fmt.Sprintf("%-6s %s", p.Action, cli.Quote(p.Path)) }

type copySummary struct {
	treeSummary
	Unchanged uint64 `json:"unchanged"`
	Resumed   uint64 `json:"resumed_bytes"`
	Deleted   uint64 `json:"deleted"`
	DryRun    bool   `json:"dry_run,omitempty"`
}

func (s copySummary) String() string {
	text := fmt.Sprintf("copied %s; %d unchanged, %d failed", s.treeSummary, s.Unchanged, s.Failed)
	if s.Deleted > 0 {
		text += fmt.Sprintf("; %d deleted", s.Deleted)
	}
	if s.Resumed > 0 {
		text += "; " + cli.Bytes(s.Resumed) + " kept from an earlier run"
	}
	if s.DryRun {
		return "a dry run, which would have " + text
	}
	return text
}
