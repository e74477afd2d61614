package main

import (
	"context"
	"fmt"
	"os/user"
	"strconv"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func quotaCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "quota MOUNT",
		Short: "Show the use and the limits of namespaces, users and groups",
		Long: `Show the use and the limits of namespaces, users and groups. Bytes count whether
they are online or offline. An ordinary user sees the namespaces, and only their
own user and groups.`,
		Example: "  scoutctl quota /mnt/scout",
		Args:    cli.Args("MOUNT"),
	}
	out := newListing[quotaRow](cmd,
		cli.Column{Title: "KIND"}, cli.Column{Title: "NAME"},
		cli.Column{Title: "BYTES", AlignRight: true}, cli.Column{Title: "LIMIT", AlignRight: true},
		cli.Column{Title: "FILES", AlignRight: true}, cli.Column{Title: "LIMIT", AlignRight: true},
		cli.Column{Title: "STATE"}, cli.Column{Title: "PATH OR ID"})
	out.untitled = true // its figures mean nothing without them
	cmd.RunE = onMount(func(ctx context.Context, conn *socket.Conn) error {
		return out.finish(rpc.Each(ctx, conn.Quotas, &emptypb.Empty{}, func(batch *controlpb.QuotaBatch) error {
			for _, q := range batch.Quotas {
				if err := out.print(newQuotaRow(q)); err != nil {
					return err
				}
			}
			return nil
		}))
	})
	return cmd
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

func newQuotaRow(q *controlpb.Quota) quotaRow {
	row := quotaRow{
		Kind: enumKeyword(q.Kind), Name: q.Name, Path: q.Path, Counting: q.Counting,
		Bytes: q.Bytes, MaxBytes: q.MaxBytes, Files: q.Files, MaxFiles: q.MaxFiles,
	}
	if q.Kind != controlpb.Quota_NAMESPACE {
		row.ID, row.Name = &q.Id, ownerName(q)
	}
	return row
}

// ownerName returns what this host calls a user or a group, or else the number.
func ownerName(q *controlpb.Quota) string {
	id := strconv.FormatUint(uint64(q.Id), 10)
	if q.Kind == controlpb.Quota_GROUP {
		if g, err := user.LookupGroupId(id); err == nil {
			return g.Name
		}
	} else if u, err := user.LookupId(id); err == nil {
		return u.Username
	}
	return id
}

func (r quotaRow) cells() []string {
	maxBytes, maxFiles, where := "-", "-", cli.Quote(r.Path)
	if r.MaxBytes > 0 {
		maxBytes = cli.Bytes(r.MaxBytes)
	}
	if r.MaxFiles > 0 {
		maxFiles = fmt.Sprint(r.MaxFiles)
	}
	if r.ID != nil {
		where = fmt.Sprint(*r.ID)
	}
	return []string{r.Kind, cli.Quote(r.Name), cli.Bytes(r.Bytes), maxBytes, fmt.Sprint(r.Files), maxFiles, r.state(), where}
}

func (r quotaRow) state() string {
	switch {
	case r.Counting:
		return "counting"
	case r.MaxBytes > 0 && r.Bytes > r.MaxBytes, r.MaxFiles > 0 && r.Files > r.MaxFiles:
		return cli.Red.Of("over")
	case r.MaxBytes > 0 && r.MaxBytes-r.Bytes < blockdev.BlockSize, r.MaxFiles > 0 && r.Files == r.MaxFiles:
		return cli.Yellow.Of("full")
	}
	return "ok"
}
