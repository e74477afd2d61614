package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/socket"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func repoStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status MOUNT",
		Short: "Show each repo's components, damage and margin",
		Long: `Show each repo's components, its known damage, and how many more components it
can lose. No object is read. The exit code is 1 if something needs action.`,
		Example: "  scoutctl repo status /mnt/scout",
		Args:    cli.Args("MOUNT"),
	}
	var request agentpb.UpkeepRequest
	var failed, later bool
	out := newPrinter[repoState](cmd)
	addRepoFlag(cmd, &request.Repo)
	cmd.Flags().Bool("dry-run", false, "makes no difference: status changes nothing")
	cmd.RunE = withVerdict(out.output, &failed, func(ctx context.Context, conn *socket.Conn) error {
		return rpc.Each(ctx, conn.Repos.Status, &request, func(s *agentpb.RepoState) error {
			if later && !out.json {
				fmt.Fprintln(out)
			}
			failed, later = failed || len(s.Problems) > 0, true
			out.show(newRepoState(s))
			return nil
		})
	})
	return cmd
}

// repoFigures is what status has of a repo too.
type repoFigures struct {
	Repo             string `json:"repo"`
	Type             string `json:"type"`
	Objects          uint64 `json:"objects"`
	Bytes            uint64 `json:"bytes"`
	Degraded         uint64 `json:"degraded"`
	Lost             uint64 `json:"lost"`
	Margin           int    `json:"margin"`
	Scrubbed         moment `json:"scrubbed,omitzero"`
	NamespaceStored  moment `json:"namespace_stored,omitzero"`
	NamespaceCurrent bool   `json:"namespace_current"`
}

func newRepoFigures(s *agentpb.RepoState) repoFigures {
	return repoFigures{s.Repo, s.Type, s.Objects, s.Bytes, s.Degraded, s.Lost, int(s.Margin), newMoment(s.Scrubbed), newMoment(s.BackupStored), s.BackupCurrent}
}

type repoState struct {
	repoFigures
	WrittenOff   uint64      `json:"written_off"`
	Held         uint64      `json:"held"`
	ScrubDamaged uint64      `json:"scrub_damaged"`
	Collected    moment      `json:"collected,omitzero"`
	ScrubBegan   moment      `json:"scrub_began,omitzero"`
	RebuildBegan moment      `json:"rebuild_began,omitzero"`
	Components   []component `json:"components"`
	Problems     []string    `json:"problems"`
	KeyFile      string      `json:"key_file,omitempty"`
	Keys         []keyUse    `json:"keys,omitempty"`
}

// keyUse has no id for the objects that are not encrypted.
type keyUse struct {
	ID      string `json:"id"`
	Objects uint64 `json:"objects"`
	Bytes   uint64 `json:"bytes"`
	Current bool   `json:"current"`
	Missing bool   `json:"missing"`
	Lost    bool   `json:"lost"`
}

func (k keyUse) String() string {
	amount := cli.Count(k.Objects, "object") + ", " + cli.Bytes(k.Bytes)
	switch {
	case k.ID == "":
		return "none: " + amount + ", not encrypted"
	case k.Lost:
		return k.ID + ": " + amount + ", " + cli.Red.Of("lost")
	case k.Missing:
		return k.ID + ": " + amount + ", " + cli.Red.Of("missing")
	case k.Current:
		return k.ID + ": " + amount + ", current"
	}
	return k.ID + ": " + amount
}

type component struct {
	Name  string `json:"name"`
	Where string `json:"where"`
	State string `json:"state"`
	Error string `json:"error,omitempty"`
	space
}

func newRepoState(in *agentpb.RepoState) repoState {
	s := repoState{
		repoFigures: newRepoFigures(in), WrittenOff: in.WrittenOff, Held: in.Held, ScrubDamaged: in.ScrubDamaged,
		Collected: newMoment(in.Collected), ScrubBegan: newMoment(in.ScrubBegan), RebuildBegan: newMoment(in.RebuildBegan), Components: []component{}, Problems: listOf(in.Problems),
		KeyFile: in.KeyFile,
	}
	for _, k := range in.Keys {
		s.Keys = append(s.Keys, keyUse{k.Id, k.Objects, k.Bytes, k.Current, k.Missing, k.Lost})
	}
	for _, c := range in.Components {
		s.Components = append(s.Components, component{c.Name, c.Where, enumKeyword(c.State), c.Error, space{uint64(c.Total), uint64(c.Free)}})
	}
	return s
}

func (s repoState) String() string {
	facts := cli.NewTable(cli.Column{}, cli.Column{})
	facts.Add("repo", fmt.Sprintf("%s (%s)", s.Repo, s.Type))
	facts.Add("objects", fmt.Sprintf("%d, %s", s.Objects, cli.Bytes(s.Bytes)))
	facts.Add("damage", fmt.Sprintf("%d degraded, %d lost, %d written off, %d held", s.Degraded, s.Lost, s.WrittenOff, s.Held))
	facts.Add("margin", s.margin())
	facts.Add("scrubbed", s.scrubbed())
	if !time.Time(s.Collected).IsZero() {
		facts.Add("last gc", s.Collected.String())
	}
	facts.Add("namespace", s.namespace())
	if s.KeyFile != "" {
		facts.Add("key file", cli.Quote(s.KeyFile))
	}
	for _, k := range s.Keys {
		facts.Add("key", k.String())
	}
	for _, p := range s.Problems {
		facts.Add(cli.Red.Of("problem"), cli.Escape(p))
	}
	table := cli.NewTable(
		cli.Column{Title: "COMPONENT"}, cli.Column{Title: "STATE"},
		cli.Column{Title: "FREE", AlignRight: true}, cli.Column{Title: "SIZE", AlignRight: true}, cli.Column{Title: "WHERE"},
	).AddTitles()
	for _, c := range s.Components {
		table.Add(c.cells()...)
	}
	return strings.Join(facts.Take(), "\n") + "\n\n" + strings.Join(table.Take(), "\n")
}

func (c component) cells() []string {
	state, free, total := c.State, "-", "-"
	if state != "ok" {
		state = cli.Red.Of(state)
	}
	if c.Total > 0 {
		free, total = cli.Bytes(c.Free), cli.Bytes(c.Total)
	}
	return []string{c.Name, state, free, total, cli.Quote(c.Where)}
}

func (s repoFigures) margin() string {
	switch {
	case s.Margin < 0:
		return cli.Red.Of("some objects cannot be read")
	case s.Type == string(config.TypeS3):
		return "redundancy is up to the server"
	case s.Margin == 0:
		return cli.Yellow.Of("no more components can fail")
	}
	return cli.Count(s.Margin, "more component") + " can fail"
}

func (s repoState) namespace() string {
	switch {
	case s.NamespaceStored.IsZero():
		return "not stored"
	case s.NamespaceCurrent:
		return fmt.Sprintf("stored %s, up to date", s.NamespaceStored)
	}
	return fmt.Sprintf("stored %s, changed since", s.NamespaceStored)
}

func (s repoState) scrubbed() string {
	text := "never"
	if !s.Scrubbed.IsZero() {
		text = fmt.Sprintf("%s, %d damaged", s.Scrubbed, s.ScrubDamaged)
	}
	if !s.ScrubBegan.IsZero() {
		text += fmt.Sprintf("; a pass begun %s is unfinished", ago(s.ScrubBegan))
	}
	return text
}
