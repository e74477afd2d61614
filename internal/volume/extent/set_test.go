package extent

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/scout-archive/scout/blockdev"
)

type model [128]bool

// runs returns the stretches of e whose blocks are all present, or all absent.
func (m *model) runs(e blockdev.Extent, present bool) (runs []blockdev.Extent) {
	for at := e.Start; at < e.End(); at++ {
		switch n := len(runs); {
		case m[at] != present:
		case n > 0 && runs[n-1].End() == at:
			runs[n-1].Count++
		default:
			runs = append(runs, blockdev.Extent{Start: at, Count: 1})
		}
	}
	return runs
}

func (m *model) check(t *testing.T, s *Set, probe blockdev.Extent) {
	t.Helper()
	want := m.runs(blockdev.Extent{Count: uint64(len(m))}, true)
	var blocks uint64
	for _, run := range want {
		blocks += run.Count
	}
	if got := slices.Collect(s.All()); !slices.Equal(got, want) || s.Len() != len(want) || s.Blocks() != blocks {
		t.Fatalf("set is %v (%d runs, %d blocks), want %v", got, s.Len(), s.Blocks(), want)
	}
	want = slices.DeleteFunc(want, func(run blockdev.Extent) bool { return run.End() <= probe.Start })
	if got := slices.Collect(s.From(probe.Start)); !slices.Equal(got, want) {
		t.Fatalf("From(%d) = %v, want %v", probe.Start, got, want)
	}
	missing := m.runs(probe, false)
	if !slices.Equal(s.Missing(probe), missing) || s.Contains(probe) != (missing == nil) ||
		s.Overlaps(probe) != (m.runs(probe, true) != nil) {
		t.Fatalf("%v: missing %v, contains %v, overlaps %v; want missing %v",
			probe, s.Missing(probe), s.Contains(probe), s.Overlaps(probe), missing)
	}
}

func TestAgainstBitmap(t *testing.T) {
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 0))
		random := func() blockdev.Extent {
			return blockdev.Extent{Start: blockdev.BlockNo(rng.IntN(100)), Count: rng.Uint64N(seed + 3)}
		}
		var m model
		var added bool
		mirror := map[blockdev.Extent]bool{}
		s := Set{OnChange: func(e blockdev.Extent, present bool) {
			if mirror[e] == present || added && !present {
				t.Fatalf("seed %d: unexpected OnChange(%v, %v)", seed, e, present)
			}
			mirror[e], added = true, present
			if !present {
				delete(mirror, e)
			}
		}}
		for range 300 {
			m.check(t, &s, random())
			e, present := random(), rng.IntN(2) == 0
			added = false
			if present {
				s.Add(e)
			} else {
				s.Remove(e)
			}
			for at := e.Start; at < e.End(); at++ {
				m[at] = present
			}
			for run := range s.All() {
				if !mirror[run] || len(mirror) != s.Len() {
					t.Fatalf("seed %d: mirror is %v, set is %v", seed, mirror, slices.Collect(s.All()))
				}
			}
		}
	}
}
