package main

import (
	"math/rand/v2"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/control"
)

func stageCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stage PATH...",
		Short: "Bring released files back from the archive",
		Long: `Bring released files back from the archive, and return once they are online. An
agent must be running. You must be able to read a file.

With --async or --ahead the request is stored in the volume, and the command returns
at once; see scoutctl queue. With --ahead the paths are a list that a job will read
in order, on any node. The list is dropped when its last file is opened, or when its
reader has stood still for the time of --idle.`,
		Example: `  scoutctl stage big.dat
  scoutctl stage --async -r /mnt/scout/projects/alpha
  scoutctl stage --ahead 8 --files-from inputs.txt; job < inputs.txt`,
	}
	paths, flags := newPathFlags(cmd), cmd.Flags()
	job := control.Job{Verb: control.Verb_STAGE}
	flags.BoolVar(&job.Async, "async", false, "queue the files, and do not wait")
	flags.BoolVar(&job.Memory, "memory", false, "also load them into the memory of the node that serves the mount")
	ahead := flags.Uint32("ahead", 0, "keep `N` files staged ahead of the program that reads them in this order")
	idle := flags.String("idle", "1h", "with --ahead, give up on a reader that opens none of them for this `duration`")
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		switch listed := flags.Changed("ahead"); {
		case job.Memory && (job.Async || listed):
			return cli.Usagef("--memory waits for the files, so it cannot go with --async or --ahead")
		case listed:
			if job.Ahead, err = newAhead(*ahead, *idle); err != nil {
				return err
			}
		case flags.Changed("idle"):
			return cli.Usagef("--idle needs --ahead")
		}
		return paths.runWithBar(cmd, args, job)
	}
	return cmd
}

func newAhead(files uint32, idleText string) (*control.Ahead, error) {
	idle, err := config.ParseDuration(idleText)
	switch {
	case files < 1 || files > control.MaxAhead:
		return nil, cli.Usagef("--ahead must be from 1 to %d", control.MaxAhead)
	case err != nil:
		return nil, cli.Usagef("--idle: %w", err)
	case idle < time.Second:
		return nil, cli.Usagef("--idle must be at least 1s")
	}
	return &control.Ahead{List: rand.Uint64(), Files: files, Idle: int64(idle), Since: time.Now().UnixMilli()}, nil
}
