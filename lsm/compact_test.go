package lsm

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
)

func (h *harness) plan(running []Job, p Policy) Job {
	h.t.Helper()
	j, ok := h.tryPlan(running, p)
	if !ok {
		h.t.Fatal("no job planned")
	}
	return j
}

func (h *harness) step(p Policy) Job {
	h.t.Helper()
	j := h.plan(nil, p)
	outputs, err := h.run(j)
	must(h.t, err)
	h.finish(j, outputs)
	return j
}

func TestTombstonesStayOnlyAboveOlderItems(t *testing.T) {
	h := newHarness(t, 0, Options{})
	h.commit(3, h.puts(10, 20, 10))
	h.commit(1, h.puts(0, 30, 10))
	h.commit(0, deletes(0, 30))
	if j := h.step(Policy{BaseBytes: 8192}); j.Level != 1 || h.total().Tombstones != 10 {
		t.Fatalf("a job into level %d left %d tombstones, want 10", j.Level, h.total().Tombstones)
	}
	h.checkAll()
	h.settle(Policy{Exhaustive: true})
	if len(h.segments) != 0 {
		t.Fatalf("%+v is left of nothing", h.total())
	}
}

// The part of a job that is handed back still lies above items that it must hide.
func TestBoundedJobKeepsTombstonesOfTheRest(t *testing.T) {
	h := newHarness(t, 0, Options{})
	for n := 0; n < 200; n += 10 {
		h.commit(1, h.puts(n, n+10, 10))
	}
	h.commit(0, deletes(0, 199))
	p := Policy{MaxJobBlocks: 10, Exhaustive: true}
	for len(h.segments) > 1 {
		if j := h.step(p); j.Blocks() > p.MaxJobBlocks {
			t.Fatalf("job of %d blocks", j.Blocks())
		}
		h.checkAll()
	}
}

func TestTombstonesSinkWithoutPressure(t *testing.T) {
	h := newHarness(t, 0, Options{})
	h.commit(3, h.puts(0, 2100, 1))
	h.commit(0, deletes(0, 2000))
	h.settle(Policy{})
	if h.total().Items != 100 {
		t.Fatalf("%+v is left of 100 live items", h.total())
	}
	h.checkAll()
}

func TestLevel0MergesWhileItIsPushed(t *testing.T) {
	h, p := newHarness(t, 0, Options{}), Policy{BaseBytes: 128 << 10}
	h.commit(1, h.puts(0, 50, 10))
	h.commit(0, h.puts(0, 100, 1000))
	push := h.plan(nil, p)
	for n := range 8 {
		h.commit(0, deletes(n, n+1))
	}
	merge := h.plan([]Job{push}, p)
	if push.Level != 1 || merge.Level != 0 || len(merge.Inputs) != 8 || merge.Order != h.order {
		t.Fatalf("push into level %d, then %d inputs into level %d with order %d", push.Level, len(merge.Inputs), merge.Level, merge.Order)
	}
	h.commit(0, h.puts(3, 4, 10))
	for _, j := range []Job{merge, push} {
		outputs, err := h.run(j)
		must(t, err)
		h.finish(j, outputs)
		h.checkAll()
	}
}

func TestDepthAndCostOfSmallCommits(t *testing.T) {
	h := newHarness(t, 0, Options{})
	const commits = 300
	var rewritten uint64
	for n := range commits {
		h.commit(0, append(h.puts(n, n+1, 500), h.puts(1e6+n, 1e6+n+1, 500)...))
		for _, j := range h.settle(Policy{}) {
			for _, in := range j.Inputs {
				rewritten += in.Items
			}
		}
		if depth := h.version().Level0Depth(); depth >= 8 {
			t.Fatalf("depth %d after %d commits", depth, n+1)
		}
	}
	if each := rewritten / (2 * commits); each > 5 {
		t.Errorf("each item was rewritten %d times", each)
	}
	h.checkAll()
}

func TestFailedCompactionFreesItsOutputs(t *testing.T) {
	setup := func() (*harness, Job) {
		h := newHarness(t, 0, Options{})
		h.commit(1, h.puts(0, 100, 1000))
		h.commit(0, h.puts(50, 150, 1000))
		h.reopen(Options{SegmentBytes: 40 << 10})
		return h, h.plan(nil, Policy{Exhaustive: true})
	}
	expect := func(ctx context.Context, h *harness, j Job, want error) {
		t.Helper()
		if _, err := h.store.Compact(ctx, j, h.version(), h.space); !errors.Is(err, want) || h.space.used.Blocks() != j.Blocks() {
			t.Fatalf("got %v with %d blocks in use, want %v with %d", err, h.space.used.Blocks(), want, j.Blocks())
		}
	}
	h, j := setup()
	h.space.limit = j.Blocks() + 25
	expect(t.Context(), h, j, errNoSpace)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	expect(cancelled, h, j, context.Canceled)

	// A device that goes away is a failure, never a damaged range.
	h, _ = setup()
	for op := range h.ops(func() { h.step(Policy{Exhaustive: true}) }) {
		h, j := setup()
		h.disk.CutAt(h.disk.Ops() + 1 + op)
		expect(t.Context(), h, j, faulty.ErrInjected)
	}
}

func TestCompactionLeavesTheCachesAlone(t *testing.T) {
	h := newHarness(t, 0, Options{})
	h.commit(1, h.puts(0, 100, 1000))
	h.commit(0, h.puts(50, 150, 1000))
	h.step(Policy{Exhaustive: true})
	if size := h.store.cached.CacheOpts.CacheHandle.Cache().Size(); size != 0 || h.store.large.Len() != 0 {
		t.Errorf("%d bytes and %d tables are cached", size, h.store.large.Len())
	}
}

func TestSmallJobsDoNotInflate(t *testing.T) {
	h := newHarness(t, 0, Options{})
	h.createFiles(0, 2500)
	h.createFiles(2500, 2500)
	before := h.total()
	h.settle(Policy{MaxJobBlocks: 1, Exhaustive: true})
	if after := h.total(); after.Items != before.Items || after.Blocks > before.Blocks*11/10 {
		t.Errorf("%+v became %+v", before, after)
	}
}

func TestTombstonesStayIfTheIndexCannotBeRead(t *testing.T) {
	h := newHarness(t, 0, Options{})
	h.commit(3, h.puts(10, 20, 10))
	h.commit(1, h.puts(0, 30, 10))
	h.commit(0, deletes(0, 30))
	j, v := h.plan(nil, Policy{BaseBytes: 8192}), h.version()
	indexOf(v).err = blockdev.ErrMismatch
	result, err := h.runOn(v, j)
	must(t, err)
	h.finish(j, result)
	h.checkAll()

	_, _, err = h.store.Get(v, testKey(99))
	_, found, planErr := h.planner.Plan(v, nil, Policy{Exhaustive: true})
	for _, err := range []error{err, planErr, h.model.checkScan(h.store, v, nil, nil)} {
		if found || !errors.Is(err, blockdev.ErrMismatch) {
			t.Errorf("with the index gone: %v", err)
		}
	}
}

func TestUntouchedInputsAreKept(t *testing.T) {
	h := newHarness(t, 0, Options{SegmentBytes: 64 << 10})
	var lower []SegmentID
	for n := 100; n < 500; n += 100 {
		lower = append(lower, h.commit(1, h.puts(n, n+50, 1000)).ID)
	}
	// The last key of the second, the first of the fourth, and keys before, between and after.
	h.commit(0, slices.Concat(deletes(249, 250), h.puts(400, 401, 9), h.puts(0, 1, 9), h.puts(150, 200, 9), h.puts(600, 601, 9)))
	j := h.plan(nil, Policy{Exhaustive: true})
	result, err := h.run(j)
	if want := []SegmentID{lower[0], lower[2]}; err != nil || !slices.Equal(result.Kept, want) {
		t.Fatalf("kept %v, want %v: %v", result.Kept, want, err)
	}
	h.finish(j, result)
	h.checkAll()
}

// A newer item may have been lost for any key in a damaged range, so the older ones must be buried.
func TestAnInputUnderDamageIsNotKept(t *testing.T) {
	h := newHarness(t, 0, Options{SegmentBytes: 64 << 10})
	h.commit(1, h.puts(100, 150, 1000))
	upper := h.commit(0, slices.Concat(h.puts(0, 1, 9), h.puts(120, 121, 9), h.puts(200, 201, 9)))
	for i := range upper.blocks() {
		h.disk.Corrupt(upper.locate(i).Start)
	}
	h.reopen(Options{SegmentBytes: 64 << 10})
	h.step(Policy{Exhaustive: true})
	if _, _, err := h.store.Get(h.version(), testKey(120)); !errors.Is(err, ErrDamaged) {
		t.Fatalf("read a key whose newest item is lost: %v", err)
	}
}

// New files add keys at the ends of a few ranges, and change a few keys elsewhere.
func TestAppendedItemsAreRewrittenAboutOnce(t *testing.T) {
	h := newHarness(t, 0, Options{SegmentBytes: 128 << 10})
	var written uint64
	for commit := range uint64(60) {
		items := []Item{{Key: zoneKey(1, 1, h.rng.Uint64())}, {Key: zoneKey(9, 0, 0)}}
		for n := 50 * commit; n < 50*(commit+1); n++ {
			for _, key := range [][]byte{zoneKey(1, 1<<15+n, 0), zoneKey(1, 1<<30+n, 0), zoneKey(7, n, 0)} {
				items = append(items, Item{Key: key, Value: h.noise(1000)})
			}
		}
		written += h.commit(0, items).blocks()
		h.settle(Policy{BaseBytes: 1 << 20, Ratio: 3})
	}
	if levels := len(h.version().below(0)); levels < 3 || h.rewritten > written*3/2 {
		t.Errorf("%d blocks in %d levels cost %d blocks of compaction", written, levels, h.rewritten)
	}
	t.Log(written, h.rewritten)
	h.checkAll()
}
