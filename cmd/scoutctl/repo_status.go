package main

import (
	"context"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/cli"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/control"
)

func repoStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status MOUNT",
		Short: "Show each repo's components, damage and margin",
		Long: `Show each repo's components, its known damage, and how many more components it can
lose. No object is read. The exit code is 1 if something needs action.`,
		Example: "  scoutctl repo status /mnt/scout",
		Args:    cli.Args("MOUNT"),
	}
	var request agentapi.UpkeepRequest
	var failed, later bool
	out := newPrinter(cmd)
	cmd.Flags().StringVar(&request.Repo, "repo", "", "only the repo of this `name`")
	cmd.RunE = withVerdict(out, &failed, func(ctx context.Context, conn *control.Conn) error {
		return agentapi.RepoStatus.Call(ctx, conn.Ask, request, func(s agentapi.RepoState) error {
			if later && !out.json {
				fmt.Fprintln(out)
			}
			failed, later = failed || len(s.Problems) > 0, true
			// Lists are never null.
			s.Problems, s.Components = append([]string{}, s.Problems...), append([]agentapi.ComponentState{}, s.Components...)
			_ = out.print(repoState{s}) // finish reports a failure
			return nil
		})
	})
	return cmd
}

type repoState struct{ agentapi.RepoState }

func (s repoState) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "repo      %s (%s)\nobjects   %d, %s\n", s.Repo, s.Type, s.Objects, config.FormatSize(int64(s.Bytes)))
	fmt.Fprintf(&text, "damage    %d degraded, %d lost, %d written off, %d held\n", s.Degraded, s.Lost, s.WrittenOff, s.Held)
	fmt.Fprintf(&text, "margin    %s\nscrubbed  %s\n", s.margin(), s.scrubbed())
	fmt.Fprintf(&text, "namespace %s\n", s.namespace())
	for _, p := range s.Problems {
		fmt.Fprintf(&text, "problem   %s\n", cli.Quote(p))
	}
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprint(table, "\nCOMPONENT\tSTATE\tSPACE\tWHERE")
	for _, c := range s.Components {
		room := "-"
		if c.Total > 0 {
			room = space{Total: uint64(c.Total), Free: uint64(c.Free)}.String()
		}
		fmt.Fprintf(table, "\n%s\t%s\t%s\t%s", c.Name, c.State, room, cli.Quote(c.Where))
	}
	table.Flush()
	return text.String()
}

func (s repoState) margin() string {
	switch {
	case s.Margin < 0:
		return fmt.Sprintf("%d: some objects cannot be read", s.Margin)
	case s.Type == string(config.TypeS3):
		return "0: redundancy is up to the server"
	case s.Margin == 1:
		return "1 more component can fail"
	}
	return fmt.Sprintf("%d more components can fail", s.Margin)
}

func (s repoState) namespace() string {
	if s.NamespaceStored.IsZero() {
		return "not stored"
	}
	text := "stored " + s.NamespaceStored.Local().Format(time.DateTime)
	if s.NamespaceCurrent {
		return text + ", up to date"
	}
	return text + ", changed since"
}

func (s repoState) scrubbed() string {
	text := "never"
	if !s.Scrubbed.IsZero() {
		text = fmt.Sprintf("%s, %d damaged", s.Scrubbed.Local().Format(time.DateTime), s.ScrubDamaged)
	}
	if !s.ScrubBegan.IsZero() {
		text += "; a pass begun " + s.ScrubBegan.Local().Format(time.DateTime) + " is unfinished"
	}
	return text
}
