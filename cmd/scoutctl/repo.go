package main

import (
	"context"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/units"
)

// defaultScrubRate leaves the disks most of their time for readers.
const defaultScrubRate = 256 << 20

func repoCommand() *cobra.Command {
	cmd := cli.Group("repo", "Examine, mend and tidy the repos", repoStatusCommand(), scrubCommand(), rebuildCommand(), gcCommand(), repackCommand(), keygenCommand())
	cmd.Example = "  scoutctl repo status /mnt/scout"
	return cmd
}

func addRepoFlag(cmd *cobra.Command, name *string) {
	cmd.Flags().StringVar(name, "repo", "", "only the repo of this `name`")
}

func scrubCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "scrub MOUNT",
		Short: "Read every object, and record the damage",
		Long: `Verify every piece of every object, and record the damage for scoutctl repo rebuild.
A scrub that was interrupted goes on where it stopped. The exit code is 1 if any
part of the pass found damage.`,
		Example: `  scoutctl repo scrub /mnt/scout
  scoutctl repo scrub --repo cold --rate 50M /mnt/scout`,
	}
	u := newUpkeep(cmd, defaultScrubRate)
	cmd.Flags().BoolVar(&u.request.DryRun, "dry-run", false, "read it all from the start, and record nothing")
	cmd.Flags().BoolVar(&u.request.Restart, "restart", false, "forget an unfinished pass")
	return cmd
}

func rebuildCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rebuild MOUNT",
		Short: "Repair the objects that are known to be damaged",
		Long: `Repair the objects that a scrub or a read has found damaged, and copy the files of
lost ones again, from the device or another repo. With --replace, take an empty
folder for a failed component and fill it; if that is interrupted, a plain rebuild
finishes it. The exit code is 1 if damage remains.`,
		Example: `  scoutctl repo rebuild /mnt/scout
  scoutctl repo rebuild --repo cold --replace 3 /mnt/scout`,
	}
	u := newUpkeep(cmd, 0)
	u.rebuild = true
	cmd.Flags().BoolVar(&u.request.DryRun, "dry-run", false, "list the objects to repair, and change nothing")
	cmd.Flags().StringArrayVar(&u.request.Replace, "replace", nil, "adopt the empty folder of a `block`, given by its number or its path, or of all that have failed with all; may be repeated")
	return cmd
}

// An upkeep is a run of scrub or rebuild.
type upkeep struct {
	cmd     *cobra.Command
	rebuild bool
	request agentpb.UpkeepRequest
	rate    cli.Size
	bar     *cli.Progress
	failed  bool

	objects   printer[damagedObject]
	files     printer[affectedFile]
	summaries printer[upkeepSummary]
}

func newUpkeep(cmd *cobra.Command, rate cli.Size) *upkeep {
	out := newOutput(cmd)
	u := &upkeep{
		cmd: cmd, rate: rate,
		objects: printerOn[damagedObject](out), files: printerOn[affectedFile](out), summaries: printerOn[upkeepSummary](out),
	}
	addRepoFlag(cmd, &u.request.Repo)
	cmd.Flags().Var(cli.Rate{Size: &u.rate}, "rate", "read at most this much in a second, such as 100M or 100MB/s")
	cmd.Args, cmd.RunE = cli.Args("MOUNT"), withVerdict(out, &u.failed, u.run)
	return u
}

// withVerdict is onMount for a command that exits 1 on what it has printed.
func withVerdict(out *output, failed *bool, run func(context.Context, *socket.Conn) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := onMount(run)(cmd, args)
		if err == nil && *failed {
			err = cli.ErrReported
		}
		return out.finish(err)
	}
}

func (u *upkeep) run(ctx context.Context, conn *socket.Conn) (err error) {
	for i, block := range u.request.Replace {
		number, notNumber := units.ParseInteger(block)
		if notNumber == nil {
			u.request.Replace[i] = strconv.FormatInt(number, 10)
		} else if block != "" && block != agentpb.AllBlocks {
			u.request.Replace[i], err = filepath.Abs(block)
			if err != nil {
				return err
			}
		}
	}
	u.request.Rate, u.bar = int64(u.rate), cli.NewProgress(verb(u.cmd))
	defer u.bar.Clear()
	method := conn.Repos.Scrub
	if u.rebuild {
		method = conn.Repos.Rebuild
	}
	return rpc.Each(ctx, method, &u.request, func(e *agentpb.UpkeepEvent) error {
		u.show(e)
		return nil
	})
}
