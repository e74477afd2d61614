package main

import (
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func findCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "find PATH...",
		Short: "Find files, by index where there is one",
		Long: `List the names at and below each PATH that pass all the tests, in no set order.
It finds what GNU find would on the mount, but without FUSE and without locks.

Sizes and ages are rounded as in GNU find. A size is rounded up to its unit, so
--size -1M means empty; with no unit it is in bytes. An age in days is rounded
down, so --mtime +7d means eight days or more. Give a test twice for a range.`,
		Example: `  scoutctl find /mnt/scout --size +1G --mtime +90d
  scoutctl find /mnt/scout --lost
  scoutctl find /mnt/scout --unverified-since 1y
  scoutctl find projects --state offline -0 | scoutctl stage -0 --files-from -`,
		Args: somePaths,
	}
	tests, out := newFindTests(cmd), newLister[match](cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		filter, err := tests.filter(time.Now())
		if err != nil {
			return cli.Usagef("%w", err)
		}
		return out.search(cmd, args, func(s ctl.Search) error {
			return s.Find(cmd.Context(), &filter, out.json, func(path string, a *controlpb.Attributes) error {
				if out.json {
					return out.encode(newMatch(path, a))
				}
				return out.line("", path)
			})
		})
	}
	return cmd
}

func somePaths(_ *cobra.Command, args []string) error {
	if len(args) == 0 {
		return cli.Usagef("missing PATH")
	}
	return nil
}

// A lister writes lines that end in a path, as GNU find and du do.
type lister[T any] struct {
	encoder[T]
	nul bool
}

func newLister[T any](cmd *cobra.Command) *lister[T] {
	l := &lister[T]{encoder: encoderOn[T](newOutput(cmd))}
	cmd.Flags().BoolVarP(&l.nul, "null", "0", false, "end each line with NUL, and never quote a path")
	return l
}

func (l *lister[T]) line(columns, path string) error {
	end := byte(0)
	if !l.nul {
		path, end = cli.Quote(path), '\n'
	}
	_, _ = l.WriteString(columns) // a failure stays, and shows below
	_, _ = l.WriteString(path)
	return l.WriteByte(end)
}

// search reports each path that fails, and goes on.
func (l *lister[T]) search(cmd *cobra.Command, paths []string, run func(ctl.Search) error) error {
	if l.nul && l.json {
		return cli.Usagef("give only one of -0 and --json")
	}
	var outcome error
	err := run(ctl.Search{Paths: paths, Pause: l.Flush, Failed: func(path string, err error) {
		cli.Report(os.Stderr, program, fmt.Errorf("%s %s: %w", verb(cmd), cli.Quote(path), err))
		outcome = cli.ErrReported
	}})
	if unlessClosed(err) != nil {
		outcome = fmt.Errorf("%s: %w", verb(cmd), err)
	}
	return l.finish(outcome)
}

// A match has the fields of stat that lie in the inode.
type match struct {
	jsonPath
	Ino          uint64 `json:"ino"`
	Type         string `json:"type"`
	Mode         string `json:"mode"`
	UID          uint32 `json:"uid"`
	GID          uint32 `json:"gid"`
	Size         uint64 `json:"size"`
	Mtime        moment `json:"mtime"`
	DataVersion  uint64 `json:"data_version"`
	OnlineBytes  uint64 `json:"online_bytes"`
	OfflineBytes uint64 `json:"offline_bytes"`
	State        string `json:"state"`
	Pinned       bool   `json:"pinned"`
	retentionFields
}

func newMatch(path string, a *controlpb.Attributes) match {
	return match{
		jsonPath: newJSONPath(path), Ino: a.Ino, Type: a.Type, Mode: fmt.Sprintf("%04o", a.Mode),
		UID: a.Uid, GID: a.Gid, Size: a.Size, Mtime: newMoment(a.Mtime), DataVersion: a.DataVersion,
		OnlineBytes: a.OnlineBytes, OfflineBytes: a.OfflineBytes, State: a.State, Pinned: a.Pinned,
		retentionFields: newRetentionFields(a),
	}
}
