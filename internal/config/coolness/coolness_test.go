package coolness

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

var measures = []Measure{Default, ONFS, LRU}

// every returns a history of n opens, a period apart.
func every(start time.Time, period time.Duration, n int, lasts time.Duration) (h History) {
	for i := range n {
		h.Add(start.Add(time.Duration(i)*period), lasts)
	}
	return h
}

func TestONFSIsTheFormula(t *testing.T) {
	h := every(epoch, 1040*time.Second, 5, 16*time.Second) // closed for 1,024 s each time
	closed := epoch.Add(4*1040*time.Second + 16*time.Second)
	if got := ONFS.Rank(h, epoch).Coolness(closed.Add(100 * time.Second)); got != 100*1024/16 {
		t.Errorf("coolness is %v, want %v", got, 100*1024/16)
	}
}

func TestIdleTimeRunsFromTheLastCloseOrArrival(t *testing.T) {
	h := every(epoch, day, 3, time.Second)
	for _, m := range measures {
		for _, c := range []struct {
			history       History
			arrived, want time.Time
		}{
			{h, epoch, epoch.Add(2*day + time.Second)},
			{h, epoch.Add(9 * day), epoch.Add(9 * day)},
			{History{}, epoch, epoch},
			{History{}, time.Time{}, time.Unix(0, 0)},
		} {
			if got := m.Rank(c.history, c.arrived).At; !got.Equal(c.want) {
				t.Errorf("%v: %+v, arrived at %v, is idle since %v, want %v", m, c.history, c.arrived, got, c.want)
			}
		}
	}
}

func TestDefaultKeepsADailyFileOverOneOpenedManyTimesInOneVisit(t *testing.T) {
	daily := Default.Rank(every(epoch, day, 10, time.Second), epoch)
	scanned := Default.Rank(every(epoch.Add(9*day+12*time.Hour), time.Second, 50, time.Millisecond), epoch)
	if now := epoch.Add(10 * day); daily.Coolness(now) >= scanned.Coolness(now) {
		t.Errorf("the daily file has coolness %v, and the other %v", daily.Coolness(now), scanned.Coolness(now))
	}
}

func TestMergeOfPeriodsIsLikeOneHistory(t *testing.T) {
	early, late := every(epoch, day, 4, time.Minute), every(epoch.Add(4*day), day, 5, time.Minute)
	want := every(epoch, day, 9, time.Minute)
	for _, got := range []History{early.Merge(late), late.Merge(early), want.Merge(History{}), History{}.Merge(want)} {
		if got != want {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestOneJobOnManyNodesIsOneVisit(t *testing.T) {
	var all History
	for node := range 100 {
		all = all.Merge(every(epoch.Add(time.Duration(node)*time.Second), day, 5, time.Minute))
	}
	if all.Opens != 500 || all.Visits != 5 {
		t.Errorf("five runs on 100 nodes give %+v", all)
	}
}

func TestOldUseFades(t *testing.T) {
	h := every(epoch, 30*day, 100, time.Hour)
	for i := range 200 {
		h.Add(epoch.Add(3000*day+time.Duration(i)*time.Hour), time.Second)
	}
	want := every(epoch, time.Hour, 10, time.Second)
	for _, m := range measures {
		if got, want := m.Rank(h, epoch).Class, m.Rank(want, epoch).Class; got != want {
			t.Errorf("%v: class %d, want %d as for a file that was always opened hourly", m, got, want)
		}
	}
}

// Histories come from the device and from other nodes, so they can hold any numbers.
func TestAnyHistoryRanksInOrder(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	number := func() uint64 { return []uint64{0, 1, math.MaxUint64, rng.Uint64() >> rng.IntN(64)}[rng.IntN(4)] }
	history := func() History { return History{number(), number(), number(), number(), number()} }
	for range 20000 {
		a, b := history(), history()
		if a.Opens != 0 && b.Opens != 0 && a.Merge(b) != b.Merge(a) {
			t.Fatalf("the order of merging %+v and %+v matters", a, b)
		}
		r := measures[rng.IntN(3)].Rank(a.Merge(b), epoch)
		earlier, now := Rank{r.Class, r.At.Add(-time.Second)}, epoch.Add(time.Duration(rng.Int64()))
		if r.Class >= Classes || !(earlier.Coolness(now) >= r.Coolness(now)) {
			t.Fatalf("%+v and %+v rank as %+v, with coolness %v", a, b, r, r.Coolness(now))
		}
	}
}

func TestNames(t *testing.T) {
	for i, name := range names {
		if m, err := Parse(name); err != nil || m != measures[i] || m.String() != name {
			t.Errorf("Parse(%q) = %v, %v", name, m, err)
		}
	}
	if m, err := Parse("lfu"); err == nil {
		t.Errorf("an unknown name gives %v", m)
	}
}
