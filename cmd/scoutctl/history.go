package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func historyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "history PATH",
		Short: "List the versions of a file that can be restored",
		Long: `List the contents that PATH has had and that have a copy: first those in
snapshots, then those within [trash] keep, oldest first. PATH need not exist.
The first column is what to pass to scoutctl restore, as --as-of or --snapshot.`,
		Example: `  scoutctl history notes.txt`,
		Args:    cli.Args("PATH"),
	}
	out := newListing[fileVersion](cmd,
		cli.Column{Title: "AS OF"}, cli.Column{Title: "UNTIL"}, cli.Column{Title: "SIZE", AlignRight: true}, cli.Column{Title: "MODIFIED"})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := out.finish(listVersions(cmd.Context(), args[0], out)); err != nil {
			return fmt.Errorf("%s %s: %w", verb(cmd), cli.Quote(args[0]), err)
		}
		return nil
	}
	return cmd
}

func listVersions(ctx context.Context, name string, out *listing[fileVersion]) error {
	mount, inVolume, err := ctl.LocateAbsent(name)
	if err != nil {
		return err
	}
	conn, err := socket.Dial(mount)
	if err != nil {
		return err
	}
	defer conn.Close()
	return rpc.Each(ctx, conn.ListVersions, &controlpb.VersionsRequest{Path: inVolume}, func(batch *controlpb.VersionBatch) error {
		for _, v := range batch.Versions {
			err := out.print(fileVersion{newMoment(v.From), newMoment(v.Until), v.Snapshot, v.Ino, v.DataVersion, v.Size, newMoment(v.Mtime), v.Uid})
			if err != nil {
				return err
			}
		}
		return nil
	})
}

type fileVersion struct {
	AsOf        moment `json:"as_of,omitzero"`
	Until       moment `json:"until,omitzero"`
	Snapshot    string `json:"snapshot,omitempty"`
	Ino         uint64 `json:"ino"`
	DataVersion uint64 `json:"data_version"`
	Size        uint64 `json:"size"`
	Mtime       moment `json:"mtime"`
	UID         uint32 `json:"uid"`
}

func (v fileVersion) cells() []string {
	asOf, until := exactTime(time.Time(v.AsOf)), v.Until.String()
	if v.Snapshot != "" {
		asOf, until = cli.Quote(v.Snapshot), "(snapshot)"
	} else if v.Until.IsZero() {
		until = "now"
	}
	return []string{asOf, until, cli.Bytes(v.Size), v.Mtime.String()}
}
