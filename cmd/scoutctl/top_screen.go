package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/scout-archive/scout/internal/admin/health"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// lines is a cli.Renderer, which leaves nothing out if rows is negative.
func (f *frame) lines(columns, rows int) []string {
	head := slices.Concat([]string{f.title(columns, rows >= 0)}, f.briefVerdict(columns, rows))
	if f.Leader == 0 {
		return head
	}
	tiers, queues := f.tiers(columns), f.queues()
	if rows >= 0 {
		tiers = cut(tiers, max(len(queues), (rows-len(head))/3), "... %d more")
	}
	nodes, middle, waits := f.nodeRates(columns), beside(tiers, queues, columns), f.waitTable(columns)
	if rows >= 0 {
		const gaps = 3
		rows -= gaps + len(head) + len(middle)
		nodes = cut(nodes, max(rows-len(waits), rows/2, 2), "... %d more nodes")
		waits = cut(waits, rows-len(nodes), "... %d more")
	}
	gap := []string{""}
	return slices.Concat(head, gap, nodes, gap, middle, gap, waits)
}

func (f *frame) title(columns int, live bool) string {
	title := fmt.Sprintf("%s  volume %.8s", time.Time(f.Time).Format(time.TimeOnly), f.Volume)
	if f.Leader != 0 {
		title += fmt.Sprintf(", %s, term %d", cli.Count(len(f.Nodes), "node"), f.Term)
	}
	hint := "q quits"
	if live {
		title += strings.Repeat(" ", max(columns-len(title)-len(hint), 2)) + hint
	}
	return title
}

// briefVerdict keeps the problems to a few of the rows, unless those are negative.
// It shows the first in any case, and leaves others out whole.
func (f *frame) briefVerdict(columns, rows int) []string {
	lines := hang("", f.headline(), columns)
	for i, p := range f.Problems {
		next := problemLines(p, columns)
		if rows >= 0 && i > 0 && len(lines)+len(next) > rows/5 {
			return append(lines, fmt.Sprintf("  ... %d more; see scoutctl status", len(f.Problems)-i))
		}
		lines = append(lines, next...)
	}
	return lines
}

// beside puts two tables side by side, if they fit.
func beside(left, right []string, columns int) []string {
	table := cli.NewTable(cli.Column{}, cli.Column{}, cli.Column{})
	for i := range max(len(left), len(right)) {
		cells := make([]string, 3)
		if i < len(left) {
			cells[0] = left[i]
		}
		if i < len(right) {
			cells[2] = right[i]
		}
		table.Add(cells...)
	}
	lines := table.Take()
	if slices.ContainsFunc(lines, func(line string) bool { return cli.Width(line) > columns }) {
		return slices.Concat(left, []string{""}, right)
	}
	return lines
}

func figures(titles ...string) (columns []cli.Column) {
	for _, title := range titles {
		columns = append(columns, cli.Column{Title: title, AlignRight: true})
	}
	return columns
}

func byteRate(perSecond float64) string { return cli.Bytes(uint64(perSecond)) }

func (f *frame) nodeRates(columns int) []string {
	table := cli.NewTable(slices.Concat(
		figures("NODE"), []cli.Column{{Title: "HOST", Shrinkable: true}, {Title: "STATE"}},
		figures("  OPS/S", " READ/S", "WRITE/S", "COMMITS/S"), []cli.Column{{Title: "SERVES", Shrinkable: true}},
	)...).AddTitles()
	for _, m := range f.nodesByConcern() {
		counts := []string{"-", "-", "-", "-"}
		if i := slices.IndexFunc(f.Rates, func(r rates) bool { return r.Node == m.ID }); i >= 0 {
			r := f.Rates[i]
			counts = []string{fmt.Sprintf("%.0f", r.Operations), byteRate(r.Read), byteRate(r.Written), fmt.Sprintf("%.0f", r.Commits)}
		}
		table.Add(slices.Concat([]string{fmt.Sprint(m.ID), cli.Quote(m.Host), m.state(f.Leader)}, counts, []string{m.serves()})...)
	}
	return table.Fit(columns).Take()
}

// tierWidth leaves the queues room on a screen of cli.Columns.
const tierWidth = 36

func (f *frame) tiers(columns int) []string {
	table := cli.NewTable(append([]cli.Column{{Title: "TIER", Shrinkable: true}}, figures("   USED", "   SIZE", "FULL")...)...).AddTitles()
	add := func(name string, s space) {
		table.Add(name, cli.Bytes(health.Space(s).Used()), cli.Bytes(s.Total), fmt.Sprintf("%d%%", health.Space(s).Percent()))
	}
	add("memory", space{f.memory.Limit, f.memory.Limit - min(f.memory.Size, f.memory.Limit)})
	add("data", f.Data)
	add("metadata", f.Meta)
	for _, r := range f.Repos {
		table.Add("repo "+r.Repo, cli.Bytes(r.Bytes), "-", "-")
	}
	if columns != cli.Unbounded {
		table.Fit(tierWidth)
	}
	return table.Take()
}

func (f *frame) queues() []string {
	var moved rates
	for _, r := range f.Rates {
		moved.Archived, moved.Released, moved.Staged = moved.Archived+r.Archived, moved.Released+r.Released, moved.Staged+r.Staged
	}
	table := cli.NewTable(append([]cli.Column{{Title: "QUEUE"}}, figures("WAITING", "LONGEST", "BYTES/S")...)...).AddTitles()
	if b := f.Backlog; b != nil {
		table.Add("archive", b.Archive.length(), b.Archive.Overdue.orDash(), byteRate(moved.Archived))
		table.Add("stage", b.Stage.length(), b.Stage.Overdue.orDash(), byteRate(moved.Staged))
	}
	table.Add("release", fmt.Sprint(f.RoomWaiters), "-", byteRate(moved.Released))
	table.Add("read", fmt.Sprint(f.Readers), f.LongestRead.orDash(), "-")
	var longest seconds
	if i := slices.IndexFunc(f.Waits, func(w wait) bool { return w.Kind != controlpb.WaitData }); i >= 0 {
		longest = f.Waits[i].Seconds
	}
	table.Add("lock", fmt.Sprint(f.LockWaiters), max(longest, f.LongestLock).orDash(), "-")
	return table.Take()
}

func (q queueFigures) length() string {
	if q.AtLeast {
		return fmt.Sprint(q.Files, "+")
	}
	return fmt.Sprint(q.Files)
}

func (s seconds) orDash() string {
	if s == 0 {
		return "-"
	}
	return s.String()
}

func (f *frame) waitTable(columns int) []string {
	switch {
	case len(f.Waits) > 0:
	case f.unlisted != "":
		return hang("", "Who waits is not known: "+cli.Escape(f.unlisted), columns)
	case f.Readers > 0:
		return []string{"Only other users wait."}
	default:
		return []string{"No one waits for a lock or a file."}
	}
	table := cli.NewTable(append(figures("WAITED", "NODE", "PID"),
		cli.Column{Title: "FOR"}, cli.Column{Title: "HELD BY", Shrinkable: true}, cli.Column{Title: "PATH", Shrinkable: true})...).AddTitles()
	for _, w := range f.Waits {
		table.Add(w.cells()...)
	}
	return table.Fit(columns).Take()
}

func (w wait) cells() []string {
	pid, what, holders, name := "-", "offline data", "-", "-"
	if w.PID != 0 {
		pid = fmt.Sprint(w.PID)
	}
	if w.Kind != controlpb.WaitData {
		what = fmt.Sprintf("%s (%s)", w.Kind, w.Mode)
	}
	if len(w.Holders) > 0 {
		holders = "node " + strings.ReplaceAll(strings.Trim(fmt.Sprint(w.Holders), "[]"), " ", ",")
	}
	if w.HolderPID != 0 {
		holders += fmt.Sprint(", pid ", w.HolderPID)
	}
	if w.Ino != 0 {
		name = w.orInode(w.Ino)
	}
	return []string{w.Seconds.String(), fmt.Sprint(w.Node), pid, what, holders, name}
}
