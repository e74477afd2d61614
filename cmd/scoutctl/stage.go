package main

import (
	"math/rand/v2"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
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
	job := ctl.Job{Verb: controlpb.Verb_STAGE}
	flags.BoolVar(&job.Async, "async", false, "queue the files, and do not wait")
	flags.BoolVar(&job.Memory, "memory", false, "also load them into the memory of the node that serves the mount")
	ahead := flags.Uint32("ahead", 0, "keep `N` files staged ahead of the program that reads them in this order")
	idle := cli.Duration{Value: time.Hour, Least: time.Second}
	flags.Var(&idle, "idle", "with --ahead, give up on a reader that opens none of them for this long")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch listed := flags.Changed("ahead"); {
		case job.Memory && (job.Async || listed):
			return cli.Usagef("--memory waits for the files, so it cannot go with --async or --ahead")
		case listed && (*ahead < 1 || *ahead > admin.MaxAhead):
			return cli.Usagef("--ahead must be from 1 to %d", admin.MaxAhead)
		case listed:
			job.Ahead = &controlpb.Ahead{List: rand.Uint64(), Files: *ahead, Idle: durationpb.New(idle.Value), Since: timestamppb.Now()}
		case flags.Changed("idle"):
			return cli.Usagef("--idle needs --ahead")
		}
		words := summaryWords{"staged", "already online", "failed"}
		if job.Async || job.Ahead != nil {
			words.done = "queued"
		}
		return paths.runWithSummary(cmd, args, job, words)
	}
	return cmd
}
