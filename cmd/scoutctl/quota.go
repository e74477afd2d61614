package main

import (
	"context"
	"fmt"
	"os/user"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/call"
	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/client"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/control"
)

func quotaCommands() []*cobra.Command {
	cmd := &cobra.Command{
		Use:   "quota MOUNT",
		Short: "Show the use and the limits of namespaces, users and groups",
		Long: `Show the use and the limits of namespaces, users and groups. Bytes count whether
they are online or offline. An ordinary user sees the namespaces, and only their
own user and groups.`,
		Example: "  scoutctl quota /mnt/scout",
		Args:    cli.Args("MOUNT"),
	}
	out := newPrinter(cmd)
	cmd.RunE = onMount(func(ctx context.Context, conn *control.Conn) error {
		var rows []quotaRow
		err := control.Quotas.Call(ctx, conn.Ask, call.None{}, func(some []client.Quota) error {
			for _, q := range some {
				rows = append(rows, newQuotaRow(q))
			}
			return nil
		})
		if err != nil {
			return err
		}
		return out.finish(printQuotas(out, rows))
	})
	return []*cobra.Command{cmd}
}

type quotaRow struct {
	Kind     string  `json:"kind"`
	Name     string  `json:"name"`
	ID       *uint32 `json:"id,omitempty"`
	Path     string  `json:"path,omitempty"`
	Bytes    int64   `json:"bytes"`
	MaxBytes int64   `json:"max_bytes"`
	Files    int64   `json:"files"`
	MaxFiles int64   `json:"max_files"`
	Counting bool    `json:"counting,omitempty"`
}

func newQuotaRow(q client.Quota) quotaRow {
	row := quotaRow{
		Kind: q.Kind.String(), Name: q.Name, Path: q.Path, Counting: q.Counting,
		Bytes: q.Bytes, MaxBytes: q.MaxBytes, Files: q.Files, MaxFiles: q.MaxFiles,
	}
	if q.Kind != client.QuotaNamespace {
		row.ID, row.Name = &q.ID, ownerName(q)
	}
	return row
}

// ownerName returns what this host calls a user or a group, or else the number.
func ownerName(q client.Quota) string {
	id := strconv.FormatUint(uint64(q.ID), 10)
	if q.Kind == client.QuotaGroup {
		if g, err := user.LookupGroupId(id); err == nil {
			return g.Name
		}
	} else if u, err := user.LookupId(id); err == nil {
		return u.Username
	}
	return id
}

func printQuotas(out *printer, rows []quotaRow) error {
	if out.json {
		for _, row := range rows {
			if err := out.print(row); err != nil {
				return err
			}
		}
		return nil
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "KIND\tNAME\tBYTES\tLIMIT\tFILES\tLIMIT\tSTATE\tPATH OR ID")
	for _, row := range rows {
		fmt.Fprintln(table, row)
	}
	return table.Flush()
}

func (r quotaRow) String() string {
	maxBytes, maxFiles, where := "-", "-", cli.Quote(r.Path)
	if r.MaxBytes > 0 {
		maxBytes = config.FormatSize(r.MaxBytes)
	}
	if r.MaxFiles > 0 {
		maxFiles = fmt.Sprint(r.MaxFiles)
	}
	if r.ID != nil {
		where = fmt.Sprint(*r.ID)
	}
	return strings.Join([]string{r.Kind, cli.Quote(r.Name), config.FormatSize(r.Bytes), maxBytes, fmt.Sprint(r.Files), maxFiles, r.state(), where}, "\t")
}

func (r quotaRow) state() string {
	switch {
	case r.Counting:
		return "counting"
	case r.MaxBytes > 0 && r.Bytes > r.MaxBytes, r.MaxFiles > 0 && r.Files > r.MaxFiles:
		return "over"
	case r.MaxBytes > 0 && r.MaxBytes-r.Bytes < client.BlockSize, r.MaxFiles > 0 && r.Files == r.MaxFiles:
		return "full"
	}
	return "ok"
}
