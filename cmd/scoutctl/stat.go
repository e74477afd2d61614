package main

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/control"
)

func statCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "stat PATH...",
		Short: "Show where files' contents are",
		Long: `Show where files' contents are, without staging them. A symlink is not followed.

A regular file is new (no copy yet), modified (changed since its last copy),
archived (online, with a copy), partial (partly online) or offline.`,
		Example: `  scoutctl stat big.dat
  scoutctl stat -r --json /mnt/scout/projects`,
	}
	paths, out := newPathFlags(cmd), newPrinter(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return out.finish(paths.run(cmd, args, control.Job{Verb: control.Verb_STAT, Found: func(path string, a *control.Attributes) error {
			return out.print(newFile(path, a))
		}}))
	}
	return cmd
}

type file struct {
	jsonPath
	Ino          uint64   `json:"ino"`
	Type         string   `json:"type"`
	Mode         string   `json:"mode"`
	UID          uint32   `json:"uid"`
	GID          uint32   `json:"gid"`
	Size         uint64   `json:"size"`
	Mtime        string   `json:"mtime"`
	DataVersion  uint64   `json:"data_version"`
	OnlineBytes  uint64   `json:"online_bytes"`
	OfflineBytes uint64   `json:"offline_bytes"`
	Copies       []string `json:"copies"`
	State        string   `json:"state"`
}

func newFile(path string, a *control.Attributes) file {
	return file{
		jsonPath: newJSONPath(path), Ino: a.Ino, Type: a.Type, Mode: fmt.Sprintf("%04o", a.Mode), UID: a.Uid, GID: a.Gid, Size: a.Size,
		Mtime:       time.Unix(a.MtimeSeconds, int64(a.MtimeNanoseconds)).UTC().Format(time.RFC3339Nano),
		DataVersion: a.DataVersion, OnlineBytes: a.OnlineBytes, OfflineBytes: a.OfflineBytes,
		Copies: append([]string{}, a.Copies...), State: a.State,
	}
}

func (f file) String() string {
	text := fmt.Sprintf("%s\n  inode:    %d (%s, mode %s, owner %d:%d)\n  size:     %d\n  modified: %s",
		cli.Quote(f.Path), f.Ino, f.Type, f.Mode, f.UID, f.GID, f.Size, f.Mtime)
	if f.State == "" {
		return text
	}
	return text + fmt.Sprintf("\n  state:    %s (%d bytes online, %d offline)\n  version:  %d\n  copies:   %s",
		f.State, f.OnlineBytes, f.OfflineBytes, f.DataVersion, cmp.Or(strings.Join(f.Copies, ", "), "none"))
}
