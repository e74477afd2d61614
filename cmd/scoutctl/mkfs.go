package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/volume/mkfs"
)

func mkfsCommand() *cobra.Command {
	var o mkfs.Options
	cmd := &cobra.Command{
		Use:   "mkfs DEVICE",
		Short: "Make an empty volume on a block device or an image file",
		Long: `Make an empty volume, whose root directory belongs to you.

A device that holds a known file system, a partition table or a Scout volume is
refused without --force. A device in use is always refused. Old signatures at
both ends of the device are wiped.`,
		Example: `  scoutctl mkfs volume.img --size 10G
  scoutctl mkfs /dev/sdb --meta-device /dev/nvme1n1`,
		Args: cli.Args("DEVICE"),
		RunE: func(_ *cobra.Command, args []string) error {
			v, err := mkfs.Format(args[0], o)
			if err != nil {
				return err
			}
			return sayf("%s: volume %s, with %s for data and %s for metadata\n",
				cli.Quote(args[0]), v.ID, cli.Bytes(v.DataBytes), cli.Bytes(v.MetaBytes))
		},
	}
	flags := cmd.Flags()
	flags.Var((*cli.Size)(&o.Size), "size", "create DEVICE as a sparse image of this size")
	flags.Var((*cli.Size)(&o.MetaSize), "meta-size", "size of the metadata region (default: an eighth of the first 64G, and 2% of the rest)")
	flags.StringVar(&o.MetaDevice, "meta-device", "", "put the metadata on this `device`; with --meta-size, a missing image is created")
	flags.BoolVar(&o.Force, "force", false, "overwrite what the device holds")
	return cmd
}
