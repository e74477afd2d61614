package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/control"
)

func queueCommands() []*cobra.Command {
	return []*cobra.Command{pinCommand(), unpinCommand(), queueCommand(), cancelCommand()}
}

func queueCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "queue MOUNT",
		Short: "List the work that waits for an agent",
		Long: `List the work that waits for an agent, on all nodes, whether or not one runs: programs
that wait to read, lists from stage --ahead, files queued to stage, and files that lack
a copy. Each line has the kind, the uid, the size, and a path from the volume's root.
You see what you asked for and the files that you own; root sees all.`,
		Example: `  scoutctl queue /mnt/scout
  scoutctl queue --json /mnt/scout | jq 'select(.last_error)'`,
		Args: cli.Args("MOUNT"),
	}
	out := newPrinter(cmd)
	var request control.QueueRequest
	cmd.Flags().BoolVar(&request.Cancelled, "all", false, "include the copies that cancel has put off")
	cmd.RunE = onMount(func(ctx context.Context, conn *control.Conn) error {
		return out.finish(control.Queue.Call(ctx, conn.Ask, request, func(page []control.Work) error {
			for _, w := range page {
				if err := out.print(newWork(w)); err != nil {
					return err
				}
			}
			return nil
		}))
	})
	return cmd
}

type work struct {
	Kind control.WorkKind `json:"kind"`
	jsonPath
	Ino       uint64    `json:"ino"`
	UID       uint32    `json:"uid"`
	Node      uint64    `json:"node,omitempty"`
	PID       uint32    `json:"pid,omitempty"`
	Bytes     uint64    `json:"bytes"`
	Files     uint64    `json:"files,omitempty"`
	Since     time.Time `json:"since,omitzero"`
	Due       time.Time `json:"due,omitzero"`
	Tries     uint32    `json:"tries,omitempty"`
	LastError string    `json:"last_error,omitempty"`
	Cancelled bool      `json:"cancelled,omitempty"`
}

func newWork(w control.Work) work {
	return work{
		Kind: w.Kind, jsonPath: newJSONPath(w.Path), Ino: uint64(w.Ino), UID: w.UID, Node: uint64(w.Node), PID: w.PID, Bytes: w.Bytes, Files: w.Files,
		Since: w.Since.UTC(), Due: w.Due.UTC(), Tries: w.Tries, LastError: w.Error, Cancelled: w.Cancelled,
	}
}

func (w work) String() string {
	name, size := cli.Quote(w.Path), config.FormatSize(int64(w.Bytes))
	if w.Path == "" {
		name = fmt.Sprintf("(inode %d)", w.Ino)
	}
	var notes []string
	switch w.Kind {
	case control.WorkRead:
		notes = append(notes, fmt.Sprintf("pid %d on node %d", w.PID, w.Node))
	case control.WorkAhead:
		size, notes = "-", append(notes, fmt.Sprintf("the next of %d files", w.Files))
	}
	if w.Cancelled {
		notes = append(notes, "cancelled")
	}
	if w.Due.IsZero() {
		notes = append(notes, "since "+moment(w.Since))
	} else {
		notes = append(notes, "due "+moment(w.Due))
	}
	if w.LastError != "" {
		notes = append(notes, "last error: "+cli.Quote(w.LastError))
	}
	return fmt.Sprintf("%-7s %6d %7s  %s  (%s)", w.Kind, w.UID, size, name, strings.Join(notes, "; "))
}

// moment writes a time for people, in their zone.
func moment(t time.Time) string { return t.Local().Format(time.RFC3339) }
