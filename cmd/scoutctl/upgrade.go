package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/upgrade"
)

func upgradeCommand() *cobra.Command {
	var o upgrade.Options
	cmd := &cobra.Command{
		Use:   "upgrade DEVICE",
		Short: "Turn on the new format's features",
		Long: `Turn on the new format's features, on a volume that an earlier release made. It is
safe to interrupt and run again.

Stop every node first, and start none until this has returned. Afterwards a release
that lacks those features refuses the volume, and there is no way back.`,
		Example: "  scoutctl upgrade /dev/sdb",
		Args:    cli.Args("DEVICE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			added, err := upgrade.Device(cmd.Context(), args[0], o)
			if err != nil {
				return err
			}
			if added == 0 {
				return sayf("%s: already has every feature\n", cli.Quote(args[0]))
			}
			return sayf("%s: turned on %s\n", cli.Quote(args[0]), added)
		},
	}
	cmd.Flags().StringVar(&o.MetaDevice, "meta-device", "", "the metadata `device`, if it is not where mkfs found it")
	return cmd
}
