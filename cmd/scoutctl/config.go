package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func configCommand() *cobra.Command {
	cmd := cli.Group("config", "Store, show or check a configuration", configApplyCommand(), configShowCommand(), configCheckCommand())
	cmd.Example = "  scoutctl config apply /mnt/scout scout.toml"
	return cmd
}

func configApplyCommand() *cobra.Command {
	var text []byte
	return &cobra.Command{
		Use:   "apply MOUNT FILE",
		Short: "Store a configuration in the volume, for all nodes",
		Long: `Store a configuration in the volume, for all nodes. A new repo's folders are
created and marked. FILE may be - for standard input.`,
		Example: "  scoutctl config apply /mnt/scout scout.toml",
		Args:    cli.Args("MOUNT", "FILE"),
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			text, _, err = readConfig(args[1])
			return err
		},
		RunE: onMount(func(ctx context.Context, conn *socket.Conn) error {
			reply, err := conn.Configure(ctx, &controlpb.ConfigText{Text: text})
			for _, warning := range reply.GetWarnings() {
				warn(warning)
			}
			return err
		}),
	}
}

func configShowCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "show MOUNT",
		Short:   "Print the volume's configuration",
		Example: "  scoutctl config show /mnt/scout > scout.toml",
		Args:    cli.Args("MOUNT"),
		RunE: onMount(func(ctx context.Context, conn *socket.Conn) error {
			stored, err := conn.Config(ctx, &emptypb.Empty{})
			if err != nil {
				return err
			}
			return sayf("%s", stored.Text)
		}),
	}
}

func configCheckCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "check FILE",
		Short:   "Validate a configuration without storing it",
		Example: "  scoutctl config check scout.toml",
		Args:    cli.Args("FILE"),
		RunE: func(_ *cobra.Command, args []string) error {
			_, parsed, err := readConfig(args[0])
			if err != nil {
				return err
			}
			for _, warning := range parsed.Warnings() {
				warn(warning)
			}
			return sayf("%s: valid\n", cli.Quote(args[0]))
		},
	}
}

func readConfig(name string) ([]byte, *config.Config, error) {
	f, err := openInput(name)
	if err != nil {
		return nil, nil, err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, config.MaxRawSize+1))
	if err != nil {
		return nil, nil, err
	}
	parsed, err := config.Parse(text)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", cli.Quote(name), err)
	}
	return text, parsed, nil
}

func warn(text string) { cli.Report(os.Stderr, program, errors.New("warning: "+text)) }
