package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func auditCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "audit MOUNT",
		Short: "Show the log of administrative acts",
		Long: `Show who has done what to the volume, and when, oldest first. An act that takes
time has one entry for its beginning and one for its outcome. It needs root, or the
user who mounted the volume.

The exit code is 1 if an entry is missing or has been altered.`,
		Example: `  scoutctl audit /mnt/scout
  scoutctl audit /mnt/scout --since 30d --json`,
		Args: cli.Args("MOUNT"),
	}
	var since timeFlag
	var broken bool
	out := newPrinter[auditEntry](cmd)
	cmd.Flags().Var(&since, "since", "only the entries from this time on, such as 2026-03-04 or 30d")
	cmd.RunE = withVerdict(out.output, &broken, func(ctx context.Context, conn *socket.Conn) error {
		request := &controlpb.AuditRequest{Since: rpc.Timestamp(since.Time)}
		return rpc.Each(ctx, conn.Audit.Read, request, func(batch *controlpb.AuditBatch) error {
			for _, fault := range batch.Faults {
				broken = true
				cli.Report(os.Stderr, program, fmt.Errorf("audit: %s", fault))
			}
			for _, e := range batch.Entries {
				// It reads on past a closed pipe, to reach its verdict.
				if err := unlessClosed(out.print(newAuditEntry(e))); err != nil {
					return err
				}
			}
			return nil
		})
	})
	return cmd
}

type auditEntry struct {
	Number    uint64   `json:"number"`
	Time      moment   `json:"time"`
	UID       uint32   `json:"uid"`
	User      string   `json:"user,omitempty"`
	LoginUID  *uint32  `json:"login_uid,omitempty"`
	LoginUser string   `json:"login_user,omitempty"`
	Host      string   `json:"host"`
	Act       string   `json:"act"`
	Outcome   string   `json:"outcome"`
	Of        uint64   `json:"of,omitempty"`
	Summary   string   `json:"summary,omitempty"`
	Details   []string `json:"details,omitempty"`
	// Exact is all of Details, if any is not UTF-8.
	Exact  [][]byte `json:"details_base64,omitempty"`
	Digest string   `json:"digest"`
}

func newAuditEntry(e *controlpb.AuditEntry) auditEntry {
	entry := auditEntry{
		Number: e.Number, Time: newMoment(e.Time), Digest: hex.EncodeToString(e.Digest),
		UID: e.Uid, User: e.User, LoginUID: e.LoginUid, LoginUser: e.LoginUser, Host: e.Host,
		Act: e.Act, Outcome: e.Outcome, Of: e.Of, Summary: e.Summary, Details: e.Details,
	}
	if !utf8.ValidString(strings.Join(e.Details, " ")) {
		for _, detail := range e.Details {
			entry.Exact = append(entry.Exact, []byte(detail))
		}
	}
	return entry
}

// String quotes whatever a user could have chosen, so that no name can pass for another entry.
func (e auditEntry) String() string {
	who := account(e.User, e.UID)
	if e.LoginUID != nil && *e.LoginUID != e.UID {
		who += ", logged in as " + account(e.LoginUser, *e.LoginUID) + ","
	}
	text := fmt.Sprintf("%d  %s  %s on %s  %s: %s", e.Number, e.Time, who, cli.Quote(e.Host), cli.Quote(e.Act), e.Outcome)
	if e.Of != 0 {
		text += fmt.Sprintf(" (see %d)", e.Of)
	}
	if e.Summary != "" {
		text += ": " + cli.Escape(e.Summary)
	}
	for _, detail := range e.Details {
		text += "\n    " + cli.Quote(detail)
	}
	return text
}

func account(name string, uid uint32) string {
	if name == "" {
		return fmt.Sprint("uid ", uid)
	}
	return fmt.Sprintf("%s (%d)", cli.Quote(name), uid)
}
