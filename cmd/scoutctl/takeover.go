package main

import (
	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func takeoverCommand() *cobra.Command {
	var o member.TakeoverOptions
	cmd := &cobra.Command{
		Use:   "takeover DEVICE",
		Short: "Let a new host or etcd coordinate a volume whose own is dead",
		Long: `Declare that every node of a volume is off, so that any host or etcd cluster may
coordinate it next. A volume that was unmounted cleanly does not need this.

A volume in use is refused, but a paused node on another host cannot be seen:
make sure that there is none.`,
		Example: "  scoutctl takeover /dev/sdb",
		Args:    cli.Args("DEVICE"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := member.Takeover(cmd.Context(), args[0], o); err != nil {
				return err
			}
			return sayf("%s: can now be mounted from any host, with any etcd\n", cli.Quote(args[0]))
		},
	}
	cmd.Flags().StringVar(&o.MetaDevice, "meta-device", "", "the metadata `device`, if it is not where mkfs found it")
	return cmd
}
