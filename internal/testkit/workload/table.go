package workload

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A Series is the rounds of one file system.
type Series struct {
	Name   string
	Rounds []Figures
}

// Format returns rows of the table in Markdown. Each of ours is compared with the
// best of the peers. All have the same number of rounds.
//
// A figure is the median of the rounds. A ratio is taken within each round, since a
// machine's speed drifts, and is shown as its median, its lowest and its highest.
func (t Table) Format(rows []Row, ours, peers []Series) string {
	head := []string{"Row", "Work"}
	for _, s := range slices.Concat(ours, peers) {
		head = append(head, s.Name)
	}
	switch {
	case t == Costs:
		head = append(head, "Plain case", "Ratio")
	case len(peers) > 0:
		head = append(head, "Ratio")
		for _, s := range ours[1:] {
			head = append(head, "Ratio of "+s.Name)
		}
	}
	text := tableLine(head) + strings.Repeat("|---", len(head)) + "|\n"
	for _, row := range rows {
		text += tableLine(t.cells(row, ours, peers))
	}
	return text
}

func tableLine(cells []string) string { return "| " + strings.Join(cells, " | ") + " |\n" }

func (t Table) cells(row Row, ours, peers []Series) []string {
	cells := []string{row.Name, row.Work}
	for _, s := range slices.Concat(ours, peers) {
		cells = append(cells, row.Format(s.median(row)))
	}
	switch {
	case t == Costs:
		s := ours[0]
		plain := Figure{Value: s.median(row).Plain}
		return append(cells, row.Format(plain), s.ratios(row, func(round int) float64 { return s.Rounds[round][row.Name].Plain }))
	case len(peers) == 0:
		return cells
	case row.Unit == Stale:
		return append(cells, make([]string, len(ours))...)
	}
	bestPeer := func(round int) (best float64) {
		for _, peer := range peers {
			best = max(best, peer.Rounds[round][row.Name].Value)
		}
		return best
	}
	for _, s := range ours {
		cells = append(cells, s.ratios(row, bestPeer))
	}
	return cells
}

// median returns the median of each part of a row's figures.
func (s Series) median(row Row) Figure {
	var values, plain, probes []float64
	for _, round := range s.Rounds {
		f := round[row.Name]
		values, plain, probes = append(values, f.Value), append(plain, f.Plain), append(probes, float64(f.Probes))
	}
	return Figure{Value: median(values), Plain: median(plain), Probes: int(median(probes))}
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// ratios divides each round's figure by that round's base.
func (s Series) ratios(row Row, base func(round int) float64) string {
	var ratios []float64
	for round, figures := range s.Rounds {
		ratios = append(ratios, figures[row.Name].Value/base(round))
	}
	middle, digits := median(ratios), 1
	if middle < 1 {
		digits = 2
	}
	return fmt.Sprintf("%.*f (%.*f to %.*f)", digits, middle, digits, slices.Min(ratios), digits, slices.Max(ratios))
}

// Format returns a figure of the row, with its unit.
func (r Row) Format(f Figure) string {
	rate := grouped(int(math.Round(f.Value)))
	if f.Value < 10 {
		rate = fmt.Sprintf("%.1f", f.Value)
	}
	switch r.Unit {
	case Stale:
		return fmt.Sprintf("%g of %d", f.Value, f.Probes)
	case MiBPerSecond:
		return rate + " MiB/s"
	}
	return rate + "/s"
}

// grouped writes a count with commas between its thousands.
func grouped(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", grouped(n/1000), n%1000)
}
