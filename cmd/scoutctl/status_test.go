package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func soundReading() *reading {
	now := timestamppb.Now()
	return &reading{
		at: now.AsTime(), activity: &controlpb.ActivityView{},
		cluster: &controlpb.ClusterView{
			Leader: 1, Meta: &controlpb.Space{Total: 1000, Free: 500}, Data: &controlpb.Space{Total: 1000, Free: 500},
			Nodes: []*controlpb.Node{{Id: 1, Host: "alpha", Mount: "/mnt", Connected: true}, {Id: 2, Host: "beta", Agent: true, Connected: true}},
		},
		archive: &controlpb.ArchiveView{Stages: &controlpb.StageQueue{}, Leftovers: &controlpb.Leftovers{}, Health: &agentpb.Health{
			Backlog: &agentpb.Backlog{Measured: now, Repos: 1}, Probed: now, Counted: now,
			Repos: []*agentpb.RepoHealth{{State: &agentpb.RepoState{Repo: "cold", Margin: 2}}},
		}},
	}
}

func TestEachTroubleIsOneProblem(t *testing.T) {
	span := durationpb.New
	for want, harm := range map[string]func(*reading){
		"":                           func(r *reading) { r.cluster.LongestRead, r.cluster.LongestLock = span(time.Minute), span(time.Second) },
		"no leader":                  func(r *reading) { r.cluster = &controlpb.ClusterView{Error: "why"} },
		"check this host's path":     func(r *reading) { r.cluster = &controlpb.ClusterView{Error: "why", Hung: true} },
		"check --repair":             func(r *reading) { r.cluster.Damaged = 1 },
		"cannot be read":             func(r *reading) { r.archive.Health.Repos[0].State.Margin = -1 },
		"repo cold: bad":             func(r *reading) { r.archive.Health.Repos[0].State.Problems = []string{"bad"} },
		"namespace is 2h overdue":    func(r *reading) { r.archive.Health.Repos[0].BackupOverdue = span(2 * time.Hour) },
		"no archive agent":           func(r *reading) { r.cluster.Nodes = r.cluster.Nodes[:1] },
		"is not known: why":          func(r *reading) { r.archive = &controlpb.ArchiveView{Error: "why"} },
		"yet to measure":             func(r *reading) { r.archive = &controlpb.ArchiveView{} },
		"slow to answer":             func(r *reading) { r.archive.Health.Probed = nil },
		"not be copied: why":         func(r *reading) { r.archive.Health.Backlog.Failing, r.archive.Health.Backlog.Cause = 1, "why" },
		"copying is 2h behind":       func(r *reading) { r.archive.Health.Backlog.OldestDue = rpc.Timestamp(r.at.Add(-2 * time.Hour)) },
		"2 files (0B) match no rule": func(r *reading) { r.archive.Health.Backlog.UnmatchedFiles = 2 },
		"not be staged":              func(r *reading) { r.archive.Stages.Failing = 1 },
		"metadata space is 90% full": func(r *reading) { r.cluster.Meta.Free = 100 },
		"data space is 99% full":     func(r *reading) { r.cluster.Data.Free = 1 },
		"data space is 100% full":    func(r *reading) { r.archive.StagingReserve = 500 },
		"until the agent has read":   func(r *reading) { r.cluster.Meta.Free, r.archive.Leftovers.AwaitAgent = 0, true },
		"stored in repo cold":        func(r *reading) { r.cluster.Meta.Free, r.archive.Leftovers.AwaitRepo = 0, "cold" },
		"expired early":              func(r *reading) { r.cluster.Meta.Free, r.archive.Leftovers.Deletions = 0, true },
		"in the trash":               func(r *reading) { r.cluster.Meta.Free, r.archive.Leftovers.Trash = 0, true },
		"CORRUPT alarm":              func(r *reading) { r.cluster.Alarms = []string{"CORRUPT"} },
		"node 1 on alpha is lost":    func(r *reading) { r.cluster.Nodes[0].Lost = true },
		"silent for 8s":              func(r *reading) { r.cluster.Nodes[0].Silence = span(8 * time.Second) },
		"2m for a lock":              func(r *reading) { r.cluster.LongestLock = span(2 * time.Minute) },
		"1h for offline data":        func(r *reading) { r.cluster.LongestRead = span(time.Hour) },
	} {
		r := soundReading()
		harm(r)
		f := newFrame(nil, r)
		if f.OK != (want == "") || len(f.Problems) > 1 || !strings.Contains(strings.Join(f.Problems, ""), want) {
			t.Errorf("want %q, got %q", want, f.Problems)
		}
		wantScreen(t, f.status.lines(cli.Columns, cli.Rows), strings.Fields(want)...)
		wantScreen(t, f.lines(cli.Columns, cli.Rows))
	}
}

func wantScreen(t *testing.T, lines []string, words ...string) {
	t.Helper()
	text, fits := strings.Join(lines, "\n"), len(lines) <= cli.Rows
	for _, line := range lines {
		fits = fits && cli.Width(line) <= cli.Columns
	}
	for _, word := range words {
		fits = fits && strings.Contains(text, word)
	}
	if !fits || strings.Contains(text, "\x1b") {
		t.Errorf("want %q on one screen, but got %d lines:\n%s", words, len(lines), text)
	}
}

// wantWhole requires lines that fit the columns, and have every character of some problems.
func wantWhole(t *testing.T, lines []string, problems ...string) {
	t.Helper()
	unspaced := func(text string) string { return strings.Join(strings.Fields(text), "") }
	text := strings.Join(lines, "\n")
	if slices.ContainsFunc(lines, func(line string) bool { return cli.Width(line) > cli.Columns }) {
		t.Errorf("too wide:\n%s", text)
	}
	for _, p := range problems {
		if !strings.Contains(unspaced(text), unspaced(cli.Escape(p))) {
			t.Fatalf("%q is cut in\n%s", p, text)
		}
	}
}

func TestALargeClusterInTroubleLosesNoProblemToTheScreen(t *testing.T) {
	r, long := soundReading(), strings.Repeat("長い\x1b", 40)
	for i := range 32 {
		r.cluster.Nodes = append(r.cluster.Nodes, &controlpb.Node{Id: uint64(100 + i), Host: long, Mount: long, Connected: true, Lost: i == 31})
		r.archive.Health.Repos = append(r.archive.Health.Repos, &agentpb.RepoHealth{State: &agentpb.RepoState{Repo: fmt.Sprint("r", i), Problems: []string{long}}})
		r.activity.Waits = append(r.activity.Waits, &controlpb.Wait{Path: long, Kind: "inode", Mode: "write", Ino: 7})
	}
	f := newFrame(nil, r)
	lines := f.status.lines(cli.Columns, cli.Rows)
	verdict := len(f.verdict(cli.Columns))
	wantScreen(t, lines[verdict:], "131", "lost", "--all")
	wantWhole(t, lines, f.Problems...)
	wantWhole(t, f.lines(cli.Columns, cli.Rows), f.Problems[0])
	wantWhole(t, f.lines(cli.Columns, -1), f.Problems...)
	for _, piped := range [][]string{f.status.lines(cli.Unbounded, -1), f.lines(cli.Unbounded, -1)} {
		if text := strings.Join(piped, "\n"); !slices.Contains(piped, "! "+cli.Escape(f.Problems[0])) || strings.Contains(text, "...") {
			t.Errorf("a pipe gets\n%s", text)
		}
	}
	wantScreen(t, f.lines(cli.Columns, cli.Rows), "33 problems", "131", "inode (write)")
	if all := strings.Join(f.status.lines(cli.Columns, -1), "\n"); strings.Contains(all, "--all") || !strings.Contains(all, "r31") {
		t.Errorf("--all leaves something out:\n%s", all)
	}
	for size := range 12 { // a tiny window must not panic
		f.status.lines(size, size)
		f.lines(size, size)
	}
}

func TestAStageThatWasGivenUpIsListedAsFailed(t *testing.T) {
	w := newWork(&controlpb.Work{Kind: controlpb.Work_STAGE, Path: "big ", Since: rpc.Timestamp(time.Now().Add(-49 * time.Hour)), Failed: true})
	if got, want := strings.Join(w.cells()[3:], "|"), `failed 2d1h ago|"big "`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
