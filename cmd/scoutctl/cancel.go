package main

import (
	"cmp"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func cancelCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cancel PATH...",
		Short: "Drop waiting work",
		Long: `Drop your waiting work for some files, or with the mount point as PATH, for the whole
volume. Root's command drops everyone's. See scoutctl queue.

A waiting program gets the error ECANCELED. A list from stage --ahead is dropped if
its next file is named. A copy to the archive is only put off, for a day or until the
file changes; scoutctl archive makes it sooner, and a rule can forbid it.`,
		Example: `  scoutctl cancel big.dat
  scoutctl cancel -r /mnt/scout/projects/alpha
  scoutctl cancel /mnt/scout`,
	}
	paths, out := newPathFlags(cmd), newPrinter[cancelled](cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var total *cancelled
		err := paths.run(cmd, args, ctl.Job{Verb: controlpb.Verb_CANCEL, Cancelled: func(c *controlpb.Cancelled) {
			total = cmp.Or(total, &cancelled{})
			*total = cancelled{total.Readers + c.Readers, total.Lists + c.Lists, total.Stages + c.Stages, total.Copies + c.Copies}
		}})
		if total != nil {
			err = cmp.Or(err, out.print(*total))
		}
		return out.finish(err)
	}
	return cmd
}

// cancelled counts entries of the queue, by their kind.
type cancelled struct {
	Readers uint64 `json:"read"`
	Lists   uint64 `json:"ahead"`
	Stages  uint64 `json:"stage"`
	Copies  uint64 `json:"archive"`
}

func (c cancelled) String() string {
	if c == (cancelled{}) {
		return "nothing of yours was waiting"
	}
	text := fmt.Sprintf("cancelled: %s, %s, %s, the copying of %s",
		cli.Count(c.Readers, "reader"), cli.Count(c.Lists, "list"), cli.Count(c.Stages, "stage"), cli.Count(c.Copies, "file"))
	if c.Copies > 0 {
		text += "\nthe copies are put off for a day; scoutctl archive makes them now"
	}
	return text
}
