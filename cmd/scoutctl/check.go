package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check"
)

func checkCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check DEVICE",
		Short: "Verify a volume that is not mounted",
		Long: `Verify a volume that is not mounted, and print each problem and then a summary.
Without --repair, nothing is written. The exit code is 1 if a problem remains.`,
		Example: `  scoutctl check volume.img
  scoutctl check --repair /dev/sdb`,
		Args: cli.Args("DEVICE"),
	}
	var metaDevice string
	var o check.Options
	out := newOutput(cmd)
	faults, verdict := printerOn[fault](out), printerOn[checkSummary](out)
	cmd.Flags().BoolVar(&o.Repair, "repair", false, "mend what can be mended")
	cmd.Flags().BoolVar(&o.Data, "data", false, "also read all file data, and compare it with its checksums")
	cmd.Flags().StringVar(&metaDevice, "meta-device", "", "the metadata `device`, if it is not where mkfs found it")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		v, err := volume.Open(args[0], volume.Options{MetaPath: metaDevice, ReadOnly: !o.Repair})
		if err != nil {
			return err
		}
		defer v.Close()
		if err = checkVolume(cmd.Context(), v, o, faults, verdict); err != nil {
			err = fmt.Errorf("check %s: %w", cli.Quote(args[0]), err)
		}
		return out.finish(err)
	}
	return cmd
}

func checkVolume(ctx context.Context, v *volume.Volume, o check.Options, faults printer[fault], verdict printer[checkSummary]) error {
	o.Report = func(p check.Problem) { faults.show(newFault(p)) }
	summary, err := check.Run(ctx, v, o)
	if err != nil {
		return err
	}
	verdict.show(newCheckSummary(summary))
	if summary.Problems > summary.Repaired {
		return cli.ErrReported
	}
	return nil
}

type fault struct {
	Kind   string  `json:"kind"`
	Block  *uint64 `json:"block,omitempty"`
	Ino    uint64  `json:"ino,omitempty"`
	Path   string  `json:"path,omitempty"`
	Exact  []byte  `json:"path_base64,omitempty"`
	Fault  string  `json:"fault"`
	Repair string  `json:"repair,omitempty"`
	Lost   bool    `json:"lost,omitempty"`
	text   string
}

func newFault(p check.Problem) fault {
	f := fault{"problem", (*uint64)(p.Block), uint64(p.Ino), p.Path, newJSONPath(p.Path).Exact, p.Fault, p.Repair, p.Lost, p.String()}
	if p.Repair != "" {
		f.Kind = "repair"
	} else if p.Note {
		f.Kind = "note"
	}
	return f
}

func (f fault) String() string { return f.text }

type checkSummary struct {
	Kind     string `json:"kind"`
	Problems int    `json:"problems"`
	Repaired int    `json:"repaired"`
	Notes    int    `json:"notes"`
	Inodes   uint64 `json:"inodes"`
	Orphans  uint64 `json:"orphans"`
	Segments uint64 `json:"segments"`
	Nodes    uint64 `json:"nodes"`
	Outside  uint64 `json:"held_outside"`
	Used     uint64 `json:"used_bytes"`
	Free     uint64 `json:"free_bytes"`
}

func newCheckSummary(s check.Summary) checkSummary {
	return checkSummary{
		"summary", s.Problems, s.Repaired, s.Notes, s.Inodes, s.Orphans, s.Segments, s.Members, s.Outside,
		s.UsedBlocks * blockdev.BlockSize, s.FreeBlocks * blockdev.BlockSize,
	}
}

func (s checkSummary) String() string {
	verdict := cli.Green.Of("clean")
	if s.Problems > 0 {
		verdict = fmt.Sprintf("%s, %d repaired", cli.Red.Of(cli.Count(s.Problems, "problem")), s.Repaired)
	}
	line := fmt.Sprintf("%s: %s, %s, %s, %s; %s used, %s free", verdict, cli.Count(s.Inodes, "inode"), cli.Count(s.Orphans, "orphan"),
		cli.Count(s.Segments, "segment"), cli.Count(s.Nodes, "node"), cli.Bytes(s.Used), cli.Bytes(s.Free))
	if s.Outside > 0 {
		line += fmt.Sprintf("; %s held by an outside agent, whose copies were not checked", cli.Count(s.Outside, "file"))
	}
	return line
}
