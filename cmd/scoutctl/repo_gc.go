package main

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func gcCommand() *cobra.Command {
	request := &agentpb.CollectRequest{Strays: true}
	cmd := collects(request, &cobra.Command{
		Use:   "gc MOUNT",
		Short: "Delete the objects that nothing needs",
		Long: `Empty the trash of what is older than [trash] keep, and delete the objects that
nothing needs any more, with the leftovers of interrupted writes. It is safe while
the volume is in use, and may be interrupted.`,
		Example: `  scoutctl repo gc /mnt/scout --dry-run
  scoutctl repo gc /mnt/scout`,
	})
	cmd.Flags().BoolVar(&request.Force, "force", false, "go on though the namespace cannot be stored, as in a full repo, or the remaining copies cannot be read")
	cmd.Flags().BoolVar(&request.Held, "held", false, "also delete what a repair or a recovery has kept, and objects that the volume has no record of")
	cmd.Flags().BoolVar(&request.ListAll, "strays", false, "list the whole repo for leftovers, even if nothing suggests that it has any")
	return cmd
}

func repackCommand() *cobra.Command {
	request := &agentpb.CollectRequest{}
	cmd := collects(request, &cobra.Command{
		Use:   "repack MOUNT",
		Short: "Merge the packs that are mostly dead",
		Long: `Copy what is still needed of packs that are mostly dead into new ones, and delete
the old. Files in the trash count as needed until [trash] keep has passed. It is
safe while the volume is in use, and may be interrupted.`,
		Example: "  scoutctl repo repack /mnt/scout --below 30%",
	})
	below := cli.Percent(50)
	cmd.Flags().Var(&below, "below", "repack where less than this share is live")
	cmd.PreRun = func(*cobra.Command, []string) { request.RepackBelow = float64(below) / 100 }
	return cmd
}

// collects completes a command that sends the request.
func collects(request *agentpb.CollectRequest, cmd *cobra.Command) *cobra.Command {
	out := newPrinter[collected](cmd)
	cmd.Args = cli.Args("MOUNT")
	addRepoFlag(cmd, &request.Repo)
	cmd.Flags().BoolVar(&request.DryRun, "dry-run", false, "say what would be done, and change nothing")
	cmd.RunE = onMount(func(ctx context.Context, conn *socket.Conn) error {
		var outcome error
		progress := cli.NewProgress(verb(cmd))
		defer progress.Clear()
		err := rpc.Each(ctx, conn.Repos.Collect, request, func(c *agentpb.Collected) error {
			if !c.Done {
				progress.Set(c.Seen, c.Total, "repo "+c.Repo)
				return nil
			}
			progress.Clear()
			for _, note := range c.Notes {
				warn(note)
			}
			for _, problem := range c.Problems {
				cli.Report(os.Stderr, program, fmt.Errorf("%s: %s", verb(cmd), problem))
				outcome = cli.ErrReported
			}
			out.show(collected{c.Repo, request.DryRun, c.Expired, c.Kept, newTally(c.Removed), newTally(c.Strays), newTally(c.Held), newTally(c.Repacked), newTally(c.Written), len(c.Problems) > 0})
			return nil
		})
		return out.finish(cmp.Or(err, outcome))
	})
	return cmd
}

type collected struct {
	Repo     string `json:"repo"`
	DryRun   bool   `json:"dry_run"`
	Expired  uint64 `json:"expired_files"`
	Kept     uint64 `json:"kept_objects"`
	Removed  tally  `json:"removed"`
	Strays   tally  `json:"strays"`
	Held     tally  `json:"held"`
	Repacked tally  `json:"repacked"`
	Written  tally  `json:"written"`
	failed   bool
}

type tally struct {
	Objects uint64 `json:"objects"`
	Bytes   uint64 `json:"bytes"`
}

func newTally(t *agentpb.Tally) tally { return tally{t.GetObjects(), t.GetBytes()} }

func (c collected) String() string {
	amount := func(t tally, noun string) string {
		return fmt.Sprintf("%s (%s)", cli.Count(t.Objects, noun), cli.Bytes(t.Bytes))
	}
	remove, repack := "removed ", "repacked "
	if c.DryRun {
		remove, repack = "would remove ", "would repack "
	}
	var did []string
	if c.Repacked.Objects > 0 {
		did = append(did, repack+amount(c.Repacked, "pack")+" into "+amount(c.Written, "pack"))
	}
	if c.Removed.Objects > 0 {
		did = append(did, remove+amount(c.Removed, "object"))
	}
	if c.Strays.Objects > 0 {
		did = append(did, remove+amount(c.Strays, "stray"))
	}
	if c.Held.Objects > 0 {
		did = append(did, "kept "+amount(c.Held, "held object"))
	}
	if c.Kept > 0 {
		did = append(did, "kept "+cli.Count(c.Kept, "object")+" for want of a readable copy")
	}
	if c.failed && len(did) == 0 {
		return c.Repo + ": nothing was freed"
	}
	return c.Repo + ": " + cmp.Or(strings.Join(did, "; "), "nothing to do")
}
