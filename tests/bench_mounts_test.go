package tests

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/scout-archive/scout/internal/testkit/workload"
)

// BenchmarkMounts compares plain system calls through two mounts with the peers that are installed.
// Where the kernel offers FUSE over io_uring, Scout also runs without it.
func BenchmarkMounts(b *testing.B) {
	systems := []benchSystem{scoutSystem, scoutWithoutRings, mooseFS, glusterFS}
	if !kernelOffersRings() {
		systems = slices.Delete(systems, 1, 2)
	}
	compareSystems(b, workload.Mounts, systems...)
}

// BenchmarkCoherenceCosts compares work that coherence makes slower with its plain case.
func BenchmarkCoherenceCosts(b *testing.B) { compareSystems(b, workload.Costs, scoutSystem) }

// BenchmarkIO500 runs IOR and mdtest with one rank on each of two mounts.
func BenchmarkIO500(b *testing.B) {
	if !isInstalled("IO500", workload.IO500Programs) {
		b.SkipNow()
	}
	compareSystems(b, workload.IO500, scoutSystem, mooseFS)
}

// positiveSetting returns the number in an environment variable, or else usual.
func positiveSetting(b *testing.B, name string, usual int) int {
	n, err := strconv.Atoi(cmp.Or(os.Getenv(name), strconv.Itoa(usual)))
	if err != nil || n < 1 {
		b.Fatalf("%s is %q; give a whole number, 1 or more", name, os.Getenv(name))
	}
	return n
}

func rowNames(rows []workload.Row) (names []string) {
	for _, row := range rows {
		names = append(names, row.Name)
	}
	return names
}

// compareSystems prints a table of those of the systems that are installed.
// CONTRIBUTING.md has its settings.
func compareSystems(b *testing.B, table workload.Table, systems ...benchSystem) {
	rounds, percent := positiveSetting(b, "SCOUT_BENCH_ROUNDS", 3), positiveSetting(b, "SCOUT_BENCH_PERCENT", 100)
	size := workload.Percent(percent)
	rows, err := table.Rows(size, strings.Fields(strings.ReplaceAll(os.Getenv("SCOUT_BENCH_ROWS"), ",", " ")))
	if err != nil {
		b.Fatal("SCOUT_BENCH_ROWS:", err)
	}
	if len(rows) == 0 {
		b.SkipNow()
	}
	systems = slices.DeleteFunc(systems, func(s benchSystem) bool { return !isInstalled(s.name, s.programs) })
	series := make([]workload.Series, len(systems))
	for round := range rounds {
		// Each round starts with another system, so that none always inherits the disk from the same one.
		for turn := range systems {
			i := (round + turn) % len(systems)
			if figures := measureRound(b, systems[i], round, rows, size); figures != nil {
				series[i] = workload.Series{Name: systems[i].name, Rounds: append(series[i].Rounds, figures)}
			}
		}
	}
	var ours, peers []workload.Series
	for i, s := range series {
		switch {
		case len(s.Rounds) == 0:
		case systems[i].isPeer:
			peers = append(peers, s)
		default:
			ours = append(ours, s)
		}
	}
	if len(ours) > 0 {
		fmt.Printf("\nRounds: %d. Size: %d%%.\n\n%s\n", rounds, percent, table.Format(rows, ours, peers))
	}
}

// measureRound prints and returns one system's figures, or nil if -bench leaves that system out.
// As a benchmark of its own, the system is gone before the next starts.
func measureRound(b *testing.B, system benchSystem, round int, rows []workload.Row, size workload.Size) (figures workload.Figures) {
	var remark string
	passed := b.Run(fmt.Sprintf("%s-round%d", system.name, round+1), func(b *testing.B) {
		figures, remark = system.measure(b, workload.Request{Rows: rowNames(rows), Size: size})
		b.ReportMetric(0, "ns/op")
	})
	if !passed {
		b.FailNow()
	}
	if figures == nil {
		return nil
	}
	var each []string
	for _, row := range rows {
		each = append(each, row.Name+" "+row.Format(figures[row.Name]))
	}
	fmt.Println(strings.TrimSpace(fmt.Sprintf("%s, round %d: %s. %s", system.name, round+1, strings.Join(each, "; "), remark)))
	return figures
}

func TestTheWorkloadMeasuresEveryRowOnScout(t *testing.T) {
	t.Parallel()
	size := workload.Percent(1)
	var rows []workload.Row
	for _, table := range []workload.Table{workload.Mounts, workload.Costs} {
		more, err := table.Rows(size, nil)
		if err != nil {
			t.Fatal(err)
		}
		rows = append(rows, more...)
	}
	figures, _ := scoutSystem.measure(t, workload.Request{Rows: rowNames(rows), Size: size, Hurry: true})
	if len(figures) != len(rows) {
		t.Errorf("got %v for the rows %v", figures, rowNames(rows))
	}
	for _, row := range rows {
		f := figures[row.Name]
		if row.Unit == workload.Stale && f.Probes == 0 || row.Unit != workload.Stale && f.Value <= 0 {
			t.Errorf("%s measured nothing: %+v", row.Name, f)
		}
	}
}
