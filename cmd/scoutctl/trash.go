package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func trashCommand() *cobra.Command {
	cmd := cli.Group("trash", "List and restore deleted and overwritten files", trashLsCommand(), trashRestoreCommand())
	cmd.Example = "  scoutctl trash ls /mnt/scout"
	return cmd
}

func trashLsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ls PATH",
		Short: "List the deleted and overwritten files that can be restored",
		Long: `List the contents that had a copy when they were deleted or overwritten, oldest
first, with paths from the volume's root. PATH, which need not exist, picks one
file or all below a folder. They stay for as long as [trash] keep says.

You see what was yours then and is yours now, in folders that you may
search. Root sees all, but for namespaces that hide their names.`,
		Example: `  scoutctl trash ls /mnt/scout
  scoutctl trash ls /mnt/scout/projects/alpha`,
		Args: cli.Args("PATH"),
	}
	out := newListing[trashEntry](cmd,
		cli.Column{Title: "TRASHED"}, cli.Column{Title: "REASON"}, cli.Column{Title: "SIZE", AlignRight: true}, cli.Column{Title: "ID"}, cli.Column{Title: "PATH"})
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := out.finish(listTrash(cmd.Context(), args[0], out.print)); err != nil {
			return fmt.Errorf("%s %s: %w", verb(cmd), cli.Quote(args[0]), err)
		}
		return nil
	}
	return cmd
}

func listTrash(ctx context.Context, name string, each func(trashEntry) error) error {
	mount, inVolume, err := ctl.LocateAbsent(name)
	if err != nil {
		return err
	}
	conn, err := socket.Dial(mount)
	if err != nil {
		return err
	}
	defer conn.Close()
	return rpc.Each(ctx, conn.ListTrash, &controlpb.TrashRequest{Below: inVolume}, func(batch *controlpb.TrashBatch) error {
		for _, e := range batch.Entries {
			if err := each(newTrashEntry(e)); err != nil {
				return err
			}
		}
		return nil
	})
}

// isInTrash reports whether the trash has anything at or below a path.
func isInTrash(ctx context.Context, name string) bool {
	found := errors.New("found")
	return errors.Is(listTrash(ctx, name, func(trashEntry) error { return found }), found)
}

type trashEntry struct {
	ID string `json:"id"`
	jsonPath
	Ino         uint64 `json:"ino"`
	DataVersion uint64 `json:"data_version"`
	Size        uint64 `json:"size"`
	UID         uint32 `json:"uid"`
	Reason      string `json:"reason"`
	Trashed     moment `json:"trashed"`
	Expires     moment `json:"expires"`
}

func newTrashEntry(e *controlpb.TrashEntry) trashEntry {
	reason := "overwritten"
	if e.Deleted {
		reason = "deleted"
	}
	return trashEntry{e.Id, newJSONPath(e.Path), e.Ino, e.DataVersion, e.Size, e.Uid, reason, newMoment(e.Trashed), newMoment(e.Expires)}
}

func (e trashEntry) cells() []string {
	return []string{e.Trashed.String(), e.Reason, cli.Bytes(e.Size), e.ID, cli.Quote(e.Path)}
}
