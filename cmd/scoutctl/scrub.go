package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func deviceScrubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub MOUNT",
		Short: "Verify the file data on the device, and heal it",
		Long: `Read all file data on the device, and compare it with its checksums. Bad blocks are
healed from copies where there are any. Each file that stays damaged is named, and
the exit code is then 1. A scrub that was interrupted goes on where it stopped. It
needs no agent. For the objects in the repos, see scoutctl repo scrub.`,
		Example: `  scoutctl scrub /mnt/scout
  scoutctl scrub --list /mnt/scout`,
		Args: cli.Args("MOUNT"),
	}
	out := newOutput(cmd)
	s := &deviceScrub{rate: defaultScrubRate, files: printerOn[damagedFile](out), summaries: printerOn[scrubSummary](out)}
	cmd.Flags().Var(cli.Rate{Size: &s.rate}, "rate", "read at most this much in a second, such as 100M or 100MB/s")
	cmd.Flags().BoolVar(&s.request.Restart, "restart", false, "forget an unfinished pass")
	cmd.Flags().BoolVar(&s.request.List, "list", false, "read nothing, and only name the files that are known to be damaged")
	cmd.RunE = withVerdict(out, &s.failed, s.run)
	return cmd
}

// A deviceScrub is a run of scoutctl scrub.
type deviceScrub struct {
	request controlpb.ScrubRequest
	rate    cli.Size
	damaged uint64
	failed  bool

	files     printer[damagedFile]
	summaries printer[scrubSummary]
}

func (s *deviceScrub) run(ctx context.Context, conn *socket.Conn) error {
	s.request.Rate = int64(s.rate)
	bar := cli.NewProgress("scrub")
	defer bar.Clear()
	return rpc.Each(ctx, conn.Scrub, &s.request, func(e *controlpb.ScrubEvent) error {
		if p := e.Progress; p != nil {
			bar.Set(p.Done, p.Total, fmt.Sprintf("%s of about %s", cli.Bytes(p.Done), cli.Bytes(p.Total)))
			return nil
		}
		bar.Clear()
		if f := e.File; f != nil {
			s.damaged++
			s.failed = true
			s.files.show(damagedFile{"file", f.Ino, newJSONPath(f.Path), f.BadBytes, f.HasCopy})
		}
		if d := e.Summary; d != nil {
			s.summaries.show(scrubSummary{"summary", d.Bytes, d.HealedBytes, d.UncheckedBytes, s.damaged, d.Resumed, d.CopyError, s.request.List})
		}
		return nil
	})
}

type damagedFile struct {
	Kind string `json:"kind"`
	Ino  uint64 `json:"ino"`
	jsonPath
	BadBytes uint64 `json:"bad_bytes"`
	HasCopy  bool   `json:"has_copy"`
}

func (f damagedFile) String() string {
	rest := cli.Red.Of("it has no copy of its present contents")
	if f.HasCopy {
		rest = "its copy could not be read"
	}
	return fmt.Sprintf("%s: %s damaged; %s", f.orInode(f.Ino), cli.Bytes(f.BadBytes), rest)
}

type scrubSummary struct {
	Kind      string `json:"kind"`
	Bytes     uint64 `json:"bytes"`
	Healed    uint64 `json:"healed_bytes"`
	Unchecked uint64 `json:"unchecked_bytes"`
	Damaged   uint64 `json:"damaged_files"`
	Resumed   bool   `json:"resumed"`
	CopyError string `json:"copy_error,omitempty"`
	listOnly  bool
}

func (s scrubSummary) String() string {
	if s.listOnly {
		return cli.Count(s.Damaged, "file") + " known to be damaged"
	}
	line := fmt.Sprintf("%s read, %s healed, %s damaged", cli.Bytes(s.Bytes), cli.Bytes(s.Healed), cli.Count(s.Damaged, "file"))
	if s.Unchecked > 0 {
		line += "; " + cli.Bytes(s.Unchecked) + " has no checksums yet"
	}
	if s.Resumed {
		line += "; this finished an earlier pass"
	}
	if s.CopyError != "" {
		line += "\na copy could not be read: " + cli.Escape(s.CopyError)
	}
	return line
}
