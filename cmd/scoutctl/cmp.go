package main

import (
	"context"
	"fmt"
	"os"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin/transfer"
	"github.com/scout-archive/scout/internal/sys/cli"
)

type comparing struct {
	*treeJob
	found       printer[difference]
	data        bool
	differences uint64
}

func cmpCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cmp A B",
		Short: "Compare two trees in parallel",
		Long: `Print each difference between two trees, and exit 1 if there is any.

It compares names, types, sizes, modes, owners, modification times, symlinks,
device numbers, xattrs, ACLs and hard links. Offline files are not staged.`,
		Example: "  scoutctl cmp --data /data/run7 /mnt/scout/run7",
		Args:    cli.Args("A", "B"),
	}
	c := &comparing{treeJob: newTreeJob(cmd)}
	c.found = printerOn[difference](c.out)
	cmd.Flags().BoolVar(&c.data, "data", false, "compare the contents of files too")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := c.finish(c.run(cmd.Context(), args[0], args[1])); err != nil || c.differences == 0 {
			return err
		}
		return cli.ErrReported
	}
	return cmd
}

func (c *comparing) run(ctx context.Context, first, second string) error {
	a, b, err := c.operands(first, second)
	if err != nil {
		return err
	}
	if !b.Exists() {
		return c.about(second, syscall.ENOENT)
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	o := transfer.CompareOptions{Options: c.options, Data: c.data, Differ: func(d transfer.Difference) {
		c.say(func() {
			c.differences++
			if c.found.print(difference{newJSONPath(d.Path), d.Kind, d.A, d.B}) != nil {
				stop(c.out.Flush())
			}
		})
	}}
	return c.open(ctx, a, b, false, func(a, b ctl.Side) error {
		if err := c.watch(func() error { return transfer.Compare(ctx, a.Side, b.Side, o) }); err != nil {
			return c.about(first, err)
		}
		if err := c.out.Flush(); err != nil || !cli.IsTerminal(os.Stderr) {
			return err
		}
		_, err := fmt.Fprintf(os.Stderr, "compared %s; %s\n", c.summary(), cli.Count(c.differences, "difference"))
		return err
	})
}

type difference struct {
	jsonPath
	Kind string `json:"kind"`
	A    string `json:"a,omitempty"`
	B    string `json:"b,omitempty"`
}

func (d difference) String() string {
	switch path := cli.Quote(d.Path); d.Kind {
	case "only_a":
		return path + ": only in A"
	case "only_b":
		return path + ": only in B"
	case "data":
		return path + ": data differs " + d.A
	default:
		return fmt.Sprintf("%s: %s differs: %s in A, %s in B", path, d.Kind, d.A, d.B)
	}
}
