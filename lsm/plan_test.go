package lsm

import (
	"testing"

	"github.com/scout-archive/scout/blockdev"
)

// crowdedVersion has records with no blocks behind them: one in level 0 and one in level 1
// that span all keys, and so many in each of levels 2 and 3. The last of level 2 is purgeable.
func crowdedVersion(count int) *Version {
	var segments []Segment
	var totals [Levels]Totals
	add := func(level, first, last int, tombstones uint64) {
		seg := Segment{
			ID: SegmentID(len(segments) + 1), Level: level, First: testKey(first), Last: testKey(last),
			Size: 1, Items: 1000, tombstones: tombstones, Extents: []blockdev.Extent{{Count: 100}},
		}
		segments = append(segments, seg)
		if level > 0 {
			totals[level].Add(&seg)
		}
	}
	add(0, 0, 1<<23, 10)
	add(1, 0, 1<<23, 10)
	for n := range count {
		add(2, 3*n, 3*n+1, uint64(1000*((n+1)/count)))
		add(3, 3*n, 3*n+1, 0)
	}
	return NewIndexedVersion([]*Segment{&segments[0]}, &testIndex{all: NewVersion(segments)}, totals)
}

func TestAPlanReadsNoMoreOfALargerManifest(t *testing.T) {
	versions := []*Version{crowdedVersion(1000), crowdedVersion(20_000)}
	for name, p := range map[string]Policy{
		"roomy": {Ratio: 1000}, "overfull": {BaseBytes: 4096}, "low space": {LowSpace: true}, "exhaustive": {Exhaustive: true},
	} {
		var seeks [2]int64
		for i, v := range versions {
			var planner Planner
			var running []Job
			indexOf(v).seeks.Store(0)
			for range 10 {
				j, found, err := planner.Plan(v, running, p)
				must(t, err)
				if found {
					running = append(running, j)
				}
			}
			seeks[i] = indexOf(v).seeks.Load()
			if len(running) == 0 {
				t.Errorf("%s: no job", name)
			}
		}
		if seeks[1] > seeks[0] {
			t.Errorf("%s: %d look-ups, and %d in a manifest of a twentieth the size", name, seeks[1], seeks[0])
		}
	}
}

func TestAnIdlePlanReadsNothing(t *testing.T) {
	v, p := crowdedVersion(1000), Policy{Ratio: 1000}
	var planner Planner
	purge, found, err := planner.Plan(v, nil, p)
	if err != nil || !found || !purge.Inputs[0].Purgeable() {
		t.Fatalf("the first plan did not find the tombstones: %v", err)
	}
	for _, wantIdle := range []bool{false, true} {
		indexOf(v).seeks.Store(0)
		_, found, err := planner.Plan(v, []Job{purge}, p)
		if seeks := indexOf(v).seeks.Load(); err != nil || found || wantIdle && seeks > 0 {
			t.Fatalf("%d look-ups found a job (%v), or failed: %v", seeks, found, err)
		}
	}
	if _, found, _ := planner.Plan(v, nil, p); !found {
		t.Error("a job that was dropped is not planned again")
	}
}

// A full volume may be refused space only once every segment has been considered.
func TestASearchForGarbageGoesRoundTheLevel(t *testing.T) {
	h := newHarness(t, 0, Options{})
	for n := range 5 * sweepStep {
		h.commit(2, h.puts(10*n, 10*n+5, 10))
	}
	h.commit(2, deletes(1e6, 1e6+5))
	var plans int
	for found := false; !found; plans++ {
		var err error
		_, found, err = h.planner.Plan(h.version(), nil, lowSpace)
		if err != nil || !found && !h.planner.Searching() {
			t.Fatalf("gave up after %d plans: %v", plans, err)
		}
	}
	h.settle(lowSpace)
	if plans != 6 || h.total().Tombstones > 0 {
		t.Errorf("%d plans left %+v", plans, h.total())
	}
}

// BenchmarkIdlePlan is what a small commit costs the owner of the manifest in this package.
func BenchmarkIdlePlan(b *testing.B) {
	v := crowdedVersion(1000)
	totals := v.totals
	totals[0], totals[2].Purgeable = Totals{}, 0
	var level0 []*Segment
	for order := range uint64(7) {
		level0 = append(level0, &Segment{Order: order, First: testKey(0), Last: testKey(1)})
	}
	var planner Planner
	b.ReportAllocs()
	for b.Loop() {
		if _, found, _ := planner.Plan(NewIndexedVersion(level0, indexOf(v), totals), nil, Policy{Ratio: 1000}); found {
			b.Fatal("found a job")
		}
	}
}
