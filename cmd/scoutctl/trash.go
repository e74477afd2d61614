package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/client"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/control"
)

func trashCommand() *cobra.Command {
	return cli.Group("trash", "List and restore deleted and overwritten files", trashLsCommand(), trashRestoreCommand())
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
	out := newPrinter(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := out.finish(listTrash(cmd.Context(), args[0], out)); err != nil {
			return fmt.Errorf("%s %s: %w", verb(cmd), cli.Quote(args[0]), err)
		}
		return nil
	}
	return cmd
}

func listTrash(ctx context.Context, name string, out *printer) error {
	mount, inVolume, err := control.LocateAbsent(name)
	if err != nil {
		return err
	}
	conn, err := control.Dial(mount)
	if err != nil {
		return err
	}
	defer conn.Close()
	return control.ListTrash.Call(ctx, conn.Ask, inVolume, func(page []client.TrashEntry) error {
		for i := range page {
			if err := out.print(newTrashEntry(&page[i])); err != nil {
				return err
			}
		}
		return nil
	})
}

type trashEntry struct {
	ID string `json:"id"`
	jsonPath
	Ino         uint64    `json:"ino"`
	DataVersion uint64    `json:"data_version"`
	Size        uint64    `json:"size"`
	UID         uint32    `json:"uid"`
	Reason      string    `json:"reason"`
	Trashed     time.Time `json:"trashed"`
	Expires     time.Time `json:"expires"`
}

func newTrashEntry(e *client.TrashEntry) trashEntry {
	reason := "overwritten"
	if e.Deleted {
		reason = "deleted"
	}
	return trashEntry{control.TrashID(e), newJSONPath(e.Path), uint64(e.Ino), uint64(e.Version), e.Size, e.UID, reason, e.Trashed, e.Expires}
}

func (e trashEntry) String() string {
	return fmt.Sprintf("%s  %-11s %7s  %-10s %s",
		e.Trashed.Local().Format("2006-01-02 15:04"), e.Reason, config.FormatSize(int64(e.Size)), e.ID, cli.Quote(e.Path))
}
