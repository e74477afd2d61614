package workload

import (
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
)

func rounds(row string, figures ...Figure) (all []Figures) {
	for _, f := range figures {
		all = append(all, Figures{row: f})
	}
	return all
}

func TestARatioIsToTheBetterPeerOfItsRound(t *testing.T) {
	got := Mounts.Format([]Row{{"create", PerSecond, "Creates"}}, []Series{
		{"Scout", rounds("create", Figure{Value: 9000}, Figure{Value: 1_200_000}, Figure{Value: 6000})},
		{"Plain", rounds("create", Figure{Value: 3000}, Figure{Value: 300_000}, Figure{Value: 3000})},
	}, []Series{
		{"One", rounds("create", Figure{Value: 3000}, Figure{Value: 100}, Figure{Value: 1500})},
		{"Two", rounds("create", Figure{Value: 5}, Figure{Value: 600_000}, Figure{Value: 2.5})},
	})
	const want = `| Row | Work | Scout | Plain | One | Two | Ratio | Ratio of Plain |
|---|---|---|---|---|---|---|---|
| create | Creates | 9,000/s | 3,000/s | 1,500/s | 5.0/s | 3.0 (2.0 to 4.0) | 1.0 (0.5 to 2.0) |
`
	if got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestRowsThatAreNotComparedWithAPeer(t *testing.T) {
	for _, c := range []struct {
		table  Table
		unit   Unit
		series []Series
		want   string
	}{
		{Mounts, MiBPerSecond, []Series{{"Scout", rounds("r", Figure{Value: 1000}, Figure{Value: 1010})}}, "| r | w | 1,005 MiB/s |\n"},
		{Costs, PerSecond, []Series{{"Scout", rounds("r", Figure{Value: 50, Plain: 1000})}}, "| r | w | 50/s | 1,000/s | 0.05 (0.05 to 0.05) |\n"},
		{
			Mounts, Stale, []Series{{"Scout", rounds("r", Figure{Probes: 180})}, {"One", rounds("r", Figure{Value: 60, Probes: 180})}},
			"| r | w | 0 of 180 | 60 of 180 |  |\n",
		},
	} {
		lines := slices.Collect(strings.Lines(c.table.Format([]Row{{"r", c.unit, "w"}}, c.series[:1], c.series[1:])))
		if lines[2] != c.want || strings.Count(lines[0], "|") != strings.Count(c.want, "|") {
			t.Errorf("got %q, want the row %q", lines, c.want)
		}
	}
}

func TestRowsArePickedByName(t *testing.T) {
	rows, err := Mounts.Rows(Percent(1), []string{"fsync", "ior-easy-read", "create"})
	if err != nil || len(rows) != 2 || rows[0].Name != "create" || rows[1].Name != "fsync" {
		t.Errorf("got %v, %v", rows, err)
	}
	if _, err := Mounts.Rows(Percent(1), []string{"crate"}); err == nil {
		t.Error("a name of no row was accepted")
	}
}

func TestWrongBytesFailARow(t *testing.T) {
	for file, steps := range map[string]struct{ write, read step }{
		"w1/file.00000007": {(*scratch).writeSmall, (*scratch).readSmall},
		"big":              {(*scratch).writeStream, (*scratch).readStream},
	} {
		dir := t.TempDir()
		s := &scratch{Size: Percent(1), a: dir, b: dir, figures: Figures{}}
		if err := errors.Join(s.makeWorkerDirs(), steps.write(s), steps.read(s)); err != nil {
			t.Fatal(err)
		}
		if err := withFile(dir+"/"+file, os.O_WRONLY, func(f *os.File) error { return writeText(f, "damage") }); err != nil {
			t.Fatal(err)
		}
		if err := steps.read(s); !errors.Is(err, errWrongBytes) {
			t.Errorf("with %s damaged: %v", file, err)
		}
	}
}

// A copy of a file is what a mount that never refreshes its caches would show.
func TestEveryProbeNoticesAMountThatNeverChanges(t *testing.T) {
	for kind, isFresh := range probes {
		a, b := t.TempDir()+"/f", t.TempDir()+"/f"
		if err := errors.Join(createFile(a, []byte("old")), createFile(b, []byte("old"))); err != nil {
			t.Fatal(err)
		}
		// Some temporary folders take no xattrs, and B must not look fresh then either.
		if fresh, err := isFresh(a, b); fresh || err != nil && !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("probe %d: fresh is %v, %v", kind, fresh, err)
		}
	}
}

const printedRates = `access    bw(MiB/s)  IOPS       Latency(s)
writeFile           : 1
write     812.25     406.13     0.004924
   File creation                9120.412       9120.412
   File stat                 :     40000.5
   File read                       0.000          0.000
`

func TestRatesAreFoundByTheirLabels(t *testing.T) {
	for label, want := range map[string]float64{"write": 812.25, "File creation": 9120.412, "File stat": 40000.5, "File read": 0, "read": 0} {
		if got, err := numberAfter(label, printedRates); got != want || (err != nil) != (want == 0) {
			t.Errorf("%s: got %v, %v; want %v", label, got, err, want)
		}
	}
}

func FuzzNumberAfter(f *testing.F) {
	f.Add("write", printedRates)
	f.Fuzz(func(t *testing.T, label, output string) {
		if number, err := numberAfter(label, output); (err == nil) != (number > 0) {
			t.Errorf("got %v, %v", number, err)
		}
	})
}
