package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func queueCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "queue MOUNT",
		Short: "List the work that waits for an agent",
		Long: `List the work that waits for an agent, on all nodes, whether or not one runs: programs
that wait to read, lists from stage --ahead, files queued to stage, and files that lack
a copy. Paths are from the volume's root.
You see what you asked for and the files that you own; root sees all.`,
		Example: `  scoutctl queue /mnt/scout
  scoutctl queue --json /mnt/scout | jq 'select(.last_error)'`,
		Args: cli.Args("MOUNT"),
	}
	out := newListing[work](cmd,
		cli.Column{Title: "KIND"}, cli.Column{Title: "UID", AlignRight: true}, cli.Column{Title: "SIZE", AlignRight: true},
		cli.Column{Title: "WHEN"}, cli.Column{Title: "PATH"})
	var request controlpb.QueueRequest
	cmd.Flags().BoolVar(&request.Cancelled, "all", false, "include the copies that cancel has put off")
	cmd.RunE = onMount(func(ctx context.Context, conn *socket.Conn) error {
		return out.finish(rpc.Each(ctx, conn.Queue, &request, func(batch *controlpb.WorkBatch) error {
			for _, w := range batch.Work {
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
	Kind string `json:"kind"`
	jsonPath
	Ino       uint64 `json:"ino"`
	UID       uint32 `json:"uid"`
	Node      uint64 `json:"node,omitempty"`
	PID       uint32 `json:"pid,omitempty"`
	Bytes     uint64 `json:"bytes"`
	Files     uint64 `json:"files,omitempty"`
	Since     moment `json:"since,omitzero"`
	Due       moment `json:"due,omitzero"`
	Tries     uint32 `json:"tries,omitempty"`
	LastError string `json:"last_error,omitempty"`
	Cancelled bool   `json:"cancelled,omitempty"`
	Failed    bool   `json:"failed,omitempty"`
}

func newWork(w *controlpb.Work) work {
	return work{
		Kind: enumKeyword(w.Kind), jsonPath: newJSONPath(w.Path), Ino: w.Ino, UID: w.Uid, Node: w.Node, PID: w.Pid, Bytes: w.Bytes, Files: w.Files,
		Since: newMoment(w.Since), Due: newMoment(w.Due), Tries: w.Tries, LastError: w.LastError, Cancelled: w.Cancelled, Failed: w.Failed,
	}
}

func (w work) cells() []string {
	name, size := w.orInode(w.Ino), cli.Bytes(w.Bytes)
	var notes []string
	switch w.Kind {
	case enumKeyword(controlpb.Work_READ):
		notes = append(notes, fmt.Sprintf("pid %d on node %d", w.PID, w.Node))
	case enumKeyword(controlpb.Work_AHEAD):
		size, notes = "-", append(notes, "the next of "+cli.Count(w.Files, "file"))
	}
	if w.Cancelled {
		notes = append(notes, "cancelled")
	}
	if w.LastError != "" {
		notes = append(notes, cli.Red.Of("last error: ")+cli.Escape(w.LastError))
	}
	if len(notes) > 0 {
		name += "  (" + strings.Join(notes, "; ") + ")"
	}
	return []string{w.Kind, fmt.Sprint(w.UID), size, w.when(), name}
}

func (w work) when() string {
	switch left := time.Until(time.Time(w.Due)); {
	case w.Failed:
		return "failed " + ago(w.Since)
	case w.Due.IsZero():
		return "asked " + ago(w.Since)
	case left > 0:
		return "due in " + cli.FormatDuration(left)
	}
	return "due " + ago(w.Due)
}
