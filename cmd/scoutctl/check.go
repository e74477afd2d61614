package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/check"
	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/volume"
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
	var repair bool
	out := newPrinter(cmd)
	cmd.Flags().BoolVar(&repair, "repair", false, "mend what can be mended")
	cmd.Flags().StringVar(&metaDevice, "meta-device", "", "the metadata `device`, if it is not where mkfs found it")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		v, err := volume.Open(args[0], volume.Options{MetaPath: metaDevice, ReadOnly: !repair})
		if err != nil {
			return err
		}
		defer v.Close()
		// The verdict outranks a closed pipe: 0 must mean that the volume is sound.
		if err := checkVolume(cmd.Context(), v, repair, out); err != nil {
			return fmt.Errorf("check %s: %w", cli.Quote(args[0]), err)
		}
		return out.finish(nil)
	}
	return cmd
}

// A problem keeps its path's exact bytes in JSON.
type problem struct {
	check.Problem
	Exact []byte `json:"path_base64,omitempty"`
}

func newProblem(p check.Problem) problem { return problem{p, newJSONPath(p.Path).Exact} }

func checkVolume(ctx context.Context, v *volume.Volume, repair bool, out *printer) error {
	show := func(result fmt.Stringer) {
		if out.print(result) == nil {
			out.Flush() // finish reports a failure of either
		}
	}
	summary, err := check.Run(ctx, v, check.Options{Repair: repair, Report: func(p check.Problem) { show(newProblem(p)) }})
	if err != nil {
		return err
	}
	show(summary)
	if summary.Problems > summary.Repaired {
		return cli.ErrReported
	}
	return nil
}
