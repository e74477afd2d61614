package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin/transfer"
	"github.com/scout-archive/scout/internal/sys/cli"
)

type copying struct {
	*treeJob
	result  printer[copySummary]
	offline bool
	job     string
}

func cpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cp SRC DST",
		Short: "Copy a tree in parallel, into, out of or between volumes",
		Long: `Make DST a copy of SRC, with owners, modes, times, xattrs, ACLs, hard links and holes.

A second run copies only what is missing or has another size or time, and goes
on with large files where the first stopped. What only DST has stays. A file is
put inside DST if that is a directory. Offline files are read from the repos,
and are not staged. Exit code 0 means that the whole copy is durable.`,
		Example: `  scoutctl cp /data/run7 /mnt/scout/run7
  scoutctl cp --offline /data/huge /mnt/scout/huge
  scoutctl cp --job run8 /data/run8 /mnt/scout/run8   # on each of several hosts`,
		Args: cli.Args("SRC", "DST"),
	}
	c := &copying{treeJob: newTreeJob(cmd)}
	c.result = printerOn[copySummary](c.out)
	cmd.Flags().BoolVar(&c.offline, "offline", false, "write contents straight to the repos, and take no space on the device")
	cmd.Flags().StringVar(&c.job, "job", "", "share the work with the others that run this copy under the same `name`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return c.finish(c.run(cmd.Context(), args[0], args[1])) }
	return cmd
}

func (c *copying) run(ctx context.Context, from, to string) error {
	src, dst, err := c.operands(from, to)
	switch {
	case err != nil:
		return err
	case !src.IsDir() && dst.IsDir():
		dst = dst.Within(filepath.Base(from))
	case !src.IsDir() && strings.HasSuffix(to, "/"):
		return c.about(to, errors.New("no such directory"))
	}
	if err := errors.Join(dst.Writable(), ctl.CheckApart(ctx, src, dst)); err != nil {
		return c.about(dst.Name, err)
	}
	return c.open(ctx, src, dst, c.offline, func(a, b ctl.Side) error {
		o, err := c.options(a, b)
		if err != nil {
			return err
		}
		if err := c.watch(func() error { return transfer.Copy(ctx, a.Side, b.Side, o) }); err != nil {
			return c.about(to, err)
		}
		n := &c.counts
		return c.result.print(copySummary{c.summary(), n.Unchanged.Load(), n.Resumed.Load()})
	})
}

func (c *copying) options(src, dst ctl.Side) (o transfer.CopyOptions, err error) {
	o = transfer.CopyOptions{Options: c.common(), Job: c.job, User: transfer.User{UID: uint32(os.Geteuid())}}
	groups, err := os.Getgroups()
	for _, gid := range append(groups, os.Getegid()) {
		o.User.Groups = append(o.User.Groups, uint32(gid))
	}
	switch board := cmp.Or(dst.Volume, src.Volume); {
	case err != nil:
		return o, err
	case c.offline && dst.Volume == nil:
		return o, cli.Usagef("--offline needs a DST in a Scout mount")
	case c.job != "" && board == nil:
		return o, cli.Usagef("--job needs SRC or DST in a Scout mount")
	case c.job != "":
		o.Leases = board
	}
	if !c.offline {
		return o, nil
	}
	limits, err := dst.Volume.Limits()
	o.Offline = &limits
	return o, c.about(dst.Label, err)
}

type copySummary struct {
	treeSummary
	Unchanged uint64 `json:"unchanged"`
	Resumed   uint64 `json:"resumed_bytes"`
}

func (s copySummary) String() string {
	text := fmt.Sprintf("copied %s; %d unchanged, %d failed", s.treeSummary, s.Unchanged, s.Failed)
	if s.Resumed > 0 {
		text += "; " + cli.Bytes(s.Resumed) + " kept from an earlier run"
	}
	return text
}
