package main

import (
	"context"
	"fmt"
	"os"
	"path"
	"strconv"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func snapshotCommand() *cobra.Command {
	cmd := cli.Group("snapshot", "Keep named moments of trees", snapshotCreateCommand(), snapshotLsCommand(), snapshotRmCommand())
	cmd.Example = "  scoutctl snapshot create projects/alpha delivery"
	return cmd
}

func snapshotCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create PATH NAME",
		Short: "Keep a tree as it is now, until the snapshot is removed",
		Long: `Give the present state of a tree a name, and archive the files that lack a copy.
scoutctl restore --snapshot can then give it back, also after [trash] keep and
after a recovery. An agent must be running. A file that gets no copy is named and
makes the exit code 1; the snapshot keeps the rest.`,
		Example: `  scoutctl snapshot create projects/alpha delivery`,
		Args:    cli.Args("PATH", "NAME"),
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		made, err := createSnapshot(cmd.Context(), args[0], args[1])
		if err != nil {
			return fmt.Errorf("%s %s: %w", verb(cmd), cli.Quote(args[0]), err)
		}
		fmt.Fprintf(os.Stderr, "snapshot %s has %s (%s), %d with no copy\n", cli.Quote(made.Name), cli.Count(made.Files, "file"), cli.Bytes(made.Bytes), made.Uncopied)
		if made.Uncopied > 0 {
			return cli.ErrReported
		}
		return nil
	}
	return cmd
}

func createSnapshot(ctx context.Context, top, name string) (made *controlpb.Snapshot, err error) {
	mount, inVolume, err := ctl.LocateAbsent(top)
	if err != nil {
		return nil, err
	}
	conn, err := socket.Dial(mount)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	progress := cli.NewProgress("snapshot")
	defer progress.Clear()
	err = rpc.Each(ctx, conn.CreateSnapshot, &controlpb.SnapshotRequest{Name: name, Path: inVolume}, func(p *controlpb.SnapshotProgress) error {
		for _, f := range p.Uncopied {
			progress.Clear()
			cli.Report(os.Stderr, program, fmt.Errorf("snapshot create %s: %w", cli.Quote(path.Join(top, f.Below)), f.Failure))
		}
		made = p.Snapshot
		progress.Set(made.Files, 0, cli.Count(made.Files, "file"))
		return nil
	})
	return made, err
}

func snapshotLsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ls MOUNT",
		Short:   "List the snapshots",
		Long:    `List the snapshots, oldest first, with paths from the volume's root.`,
		Example: `  scoutctl snapshot ls /mnt/scout`,
		Args:    cli.Args("MOUNT"),
	}
	out := newListing[snapshot](cmd, cli.Column{Title: "NAME"}, cli.Column{Title: "MADE"},
		cli.Column{Title: "FILES", AlignRight: true}, cli.Column{Title: "SIZE", AlignRight: true}, cli.Column{Title: "STATE"}, cli.Column{Title: "PATH"})
	cmd.RunE = onMount(func(ctx context.Context, conn *socket.Conn) error {
		return out.finish(rpc.Each(ctx, conn.ListSnapshots, &emptypb.Empty{}, func(s *controlpb.Snapshot) error {
			return out.print(snapshot{s.Name, newJSONPath(s.Path), newMoment(s.Made), s.Files, s.Bytes, s.Uncopied, s.Unfinished})
		}))
	})
	return cmd
}

type snapshot struct {
	Name string `json:"name"`
	jsonPath
	Made       moment `json:"made"`
	Files      uint64 `json:"files"`
	Bytes      uint64 `json:"bytes"`
	NoCopy     uint64 `json:"no_copy"`
	Unfinished bool   `json:"unfinished"`
}

func (s snapshot) cells() []string {
	state := "whole"
	if s.Unfinished {
		state = "unfinished"
	} else if s.NoCopy > 0 {
		state = "lacks " + cli.Count(s.NoCopy, "file")
	}
	return []string{cli.Quote(s.Name), s.Made.String(), strconv.FormatUint(s.Files, 10), cli.Bytes(s.Bytes), state, cli.Quote(s.Path)}
}

func snapshotRmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "rm MOUNT NAME",
		Short:   "Remove a snapshot",
		Long:    `Remove a snapshot. What only it has kept past [trash] keep goes at the next gc.`,
		Example: `  scoutctl snapshot rm /mnt/scout delivery`,
		Args:    cli.Args("MOUNT", "NAME"),
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return onMount(func(ctx context.Context, conn *socket.Conn) error {
			_, err := conn.RemoveSnapshot(ctx, &controlpb.SnapshotRequest{Name: args[1]})
			return err
		})(cmd, args)
	}
	return cmd
}
