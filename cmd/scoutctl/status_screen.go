package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/admin/health"
	"github.com/scout-archive/scout/internal/sys/cli"
)

const (
	// promptRows is left of a screen for the command and the next prompt.
	promptRows = 2
	// labelWidth is the column at which a fact begins.
	labelWidth = 10
	// staleCount is the age from which the counts of objects are dated.
	staleCount = time.Minute
	seeAll     = "; see status --all"
)

func (s *status) screen(all bool) []string {
	columns := cli.OutputWidth()
	if all || columns == cli.Unbounded {
		return s.lines(columns, -1)
	}
	_, rows := cli.ScreenSize()
	return s.lines(columns, rows-promptRows)
}

// lines fits the rows, unless they are negative. The problems are never cut, even if they
// alone overflow. The repos get what room is left before the nodes.
func (s *status) lines(columns, rows int) []string {
	verdict := s.verdict(columns)
	if s.Leader == 0 {
		return verdict
	}
	copies, repos, rest, nodes := fact("copies", s.copies(), columns), s.repoFacts(columns), s.otherFacts(columns), s.nodeTable(columns, rows >= 0)
	if rows >= 0 {
		const gaps, leastRepos, leastNodes = 2, 2, 3
		rows -= gaps + len(copies) + len(rest)
		repos = cut(repos, max(rows-len(verdict)-min(len(nodes), leastNodes), leastRepos), strings.Repeat(" ", labelWidth)+"... %d more lines"+seeAll)
		nodes = cut(nodes, max(rows-len(verdict)-len(repos), leastNodes), "... %d more nodes"+seeAll)
	}
	return slices.Concat(verdict, []string{""}, copies, repos, rest, []string{""}, nodes)
}

// cut shortens lines to some rows, of which the last says how many are left out.
func cut(lines []string, rows int, more string) []string {
	if rows = max(rows, 1); len(lines) <= rows {
		return lines
	}
	return append(lines[:rows-1:rows-1], fmt.Sprintf(more, len(lines)-rows+1))
}

// hang wraps text behind a label.
func hang(label, text string, columns int) []string {
	lines := cli.Fold(text, columns-cli.Width(label))
	for i := range lines {
		lines[i] = label + lines[i]
		label = strings.Repeat(" ", cli.Width(label))
	}
	return lines
}

func fact(label, text string, columns int) []string {
	return hang(fmt.Sprintf("%-*s", labelWidth, label), text, columns)
}

// headline claims no more than is known.
func (s *status) headline() string {
	switch b := s.Backlog; {
	case !s.OK:
		return cli.Red.Of("NEEDS ACTION") + ": " + cli.Count(len(s.Problems), "problem")
	case b.repos == 0:
		return cli.Green.Of("OK") + ": nothing is stuck, but with no repo the device has the only copy"
	case b.Archive.Files > 0 || b.Archive.AtLeast:
		return cli.Green.Of("OK") + ": no damage is known and nothing is stuck; some files await their copies"
	case b.NoRule.Counting:
		return cli.Green.Of("OK") + ": no damage is known and nothing is stuck; some files are yet to be judged"
	}
	return cli.Green.Of("OK") + ": no damage is known, no copy is lacking, and nothing is stuck"
}

func (s *status) verdict(columns int) []string {
	lines := hang("", s.headline(), columns)
	for _, p := range s.Problems {
		lines = append(lines, problemLines(p, columns)...)
	}
	return lines
}

func problemLines(problem string, columns int) []string {
	return hang(cli.Red.Of("!")+" ", cli.Escape(problem), columns)
}

func (s *status) copies() string {
	if s.Backlog == nil || s.Backlog.NoRule.Files == 0 {
		return s.wantedCopies()
	}
	u := s.Backlog.NoRule
	return health.DescribeUnmatched(u.Files, u.Bytes, u.Counting) + "; of the rest, " + s.wantedCopies()
}

// wantedCopies describes the copies that the rules ask for.
func (s *status) wantedCopies() string {
	switch b := s.Backlog; {
	case b == nil:
		return "not known"
	case b.repos == 0:
		return cli.Yellow.Of("none") + "; add a repo with scoutctl config apply"
	case b.Archive.Files == 0 && b.Archive.AtLeast:
		return "the agent has many changes to look at"
	case b.Archive.Files == 0 && b.NoRule.Counting:
		return "the agent has changes to look at"
	case b.Archive.Files == 0:
		return "all that the rules ask for are made"
	case b.Archive.Overdue == 0:
		return b.Archive.amount() + " to copy, none overdue"
	}
	return fmt.Sprintf("%s to copy, the oldest due %s ago", s.Backlog.Archive.amount(), s.Backlog.Archive.Overdue)
}

func (q queueFigures) amount() string {
	text := fmt.Sprintf("%s (%s)", cli.Count(q.Files, "file"), cli.Bytes(q.Bytes))
	if q.AtLeast {
		return "at least " + text
	}
	return text
}

func (s *status) repoFacts(columns int) (lines []string) {
	if s.Backlog == nil {
		return nil
	}
	if len(s.Repos) == 0 && s.Backlog.repos > 0 {
		return fact("repos", "not examined without an agent; run scoutctl repo status", columns)
	}
	for _, r := range s.Repos {
		lines = append(lines, fact("repo", fmt.Sprintf("%s: %s; %s", r.Repo, r.contents(s.Backlog.counted), r.margin()), columns)...)
		lines = append(lines, fact("", r.upkeep(), columns)...)
	}
	return lines
}

func (r repoFigures) contents(counted moment) string {
	if counted.IsZero() {
		return "objects not yet counted"
	}
	text := cli.Bytes(r.Bytes) + " in " + cli.Count(r.Objects, "object")
	if r.Degraded+r.Lost > 0 {
		text += fmt.Sprintf(", %d degraded, %d lost", r.Degraded, r.Lost)
	}
	if time.Since(time.Time(counted)) > staleCount {
		text += " (counted " + ago(counted) + ")"
	}
	return text
}

func (r repoFigures) upkeep() string {
	namespace, scrub := "namespace not stored yet", "never scrubbed"
	if r.NamespaceCurrent {
		namespace = "namespace up to date"
	} else if !r.NamespaceStored.IsZero() {
		namespace = "namespace stored " + ago(r.NamespaceStored)
	}
	if !r.Scrubbed.IsZero() {
		scrub = "scrubbed " + ago(r.Scrubbed)
	}
	return namespace + "; " + scrub
}

func (s *status) otherFacts(columns int) []string {
	return slices.Concat(
		fact("data", s.dataSpace(), columns), s.deviceFacts(columns),
		fact("metadata", s.Meta.String(), columns), fact("waiting", s.waiting(), columns),
		s.Clock.facts(columns), fact("volume", fmt.Sprintf("%s, term %d", s.Volume, s.Term), columns),
	)
}

func (s *status) waiting() string {
	var who []string
	if s.Readers > 0 {
		who = append(who, fmt.Sprintf("%s, for up to %s", cli.Count(s.Readers, "reader"), s.LongestRead))
	}
	if s.Backlog != nil && s.Backlog.Stage.Files > 0 {
		who = append(who, s.Backlog.Stage.amount()+" to stage")
	}
	if s.LongestLock >= 1 { // shorter waits are part of normal work
		who = append(who, fmt.Sprintf("a node for a lock, for %s", s.LongestLock))
	}
	if len(who) == 0 {
		return "nothing"
	}
	return strings.Join(who, "; ")
}

func (s *status) nodeTable(columns int, fit bool) []string {
	table := cli.NewTable(
		cli.Column{Title: "NODE", AlignRight: true}, cli.Column{Title: "HOST", Shrinkable: true}, cli.Column{Title: "PID", AlignRight: true},
		cli.Column{Title: "STATE"}, cli.Column{Title: "SERVES", Shrinkable: true},
	).AddTitles()
	for _, m := range s.nodesByConcern() {
		table.Add(fmt.Sprint(m.ID), cli.Quote(m.Host), fmt.Sprint(m.PID), m.state(s.Leader), m.serves())
	}
	if fit {
		table.Fit(columns)
	}
	return table.Take()
}

// nodesByConcern has those in trouble first, where no screen cuts them off.
func (s *status) nodesByConcern() []nodeStatus {
	var troubled, others []nodeStatus
	for _, m := range s.Nodes {
		if m.trouble() != "" {
			troubled = append(troubled, m)
		} else {
			others = append(others, m)
		}
	}
	return append(troubled, others...)
}

func (m nodeStatus) trouble() string {
	switch {
	case m.Lost:
		return "lost"
	case m.Hung:
		return "path hangs"
	case m.silence > health.MaxSilence:
		return "silent"
	case !m.Connected:
		return "not connected"
	}
	return ""
}

func (m nodeStatus) state(leader uint64) string {
	switch {
	case m.trouble() != "":
		return cli.Red.Of(m.trouble())
	case m.ID == leader:
		return "leader"
	}
	return "up"
}

func (m nodeStatus) serves() string {
	switch {
	case m.Mount != "":
		return cli.Quote(m.Mount)
	case m.Agent:
		return "the archive"
	}
	return "a program"
}
