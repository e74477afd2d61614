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
	j, ok := Plan(h.version(), running, p)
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
	if j := h.step(Policy{BaseBytes: 8192}); j.Level != 1 || h.total().tombstones != 10 {
		t.Fatalf("a job into level %d left %d tombstones, want 10", j.Level, h.total().tombstones)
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
	if h.total().items != 100 {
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
		if _, err := h.store.Compact(ctx, j, h.space); !errors.Is(err, want) || h.space.used.Blocks() != j.Blocks() {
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
	if after := h.total(); after.items != before.items || after.blocks > before.blocks*11/10 {
		t.Errorf("%+v became %+v", before, after)
	}
}

func TestJobOverManySegmentsCoversThemAll(t *testing.T) {
	segment := func(level, first, last int) Segment {
		return Segment{
			ID: SegmentID(level<<20 + first), Level: level, First: testKey(first), Last: testKey(last),
			Size: 1, Items: 1, Extents: []blockdev.Extent{{Count: 1}},
		}
	}
	segments := []Segment{segment(0, 0, 1<<20)}
	for n := range 3 * maxBeneath {
		segments = append(segments, segment(4, 3*n, 3*n+1))
	}
	j, _ := Plan(NewVersion(segments), nil, Policy{Exhaustive: true})
	if !j.valid() || len(j.beneath) > maxBeneath {
		t.Fatalf("job with %d ranges beneath", len(j.beneath))
	}
	for _, s := range segments[1:] {
		i, _ := slices.BinarySearchFunc(j.beneath, s.First, func(r keyRange, key []byte) int { return slices.Compare(r.last, key) })
		if i == len(j.beneath) || !j.beneath[i].contains(s.First) || !j.beneath[i].contains(s.Last) {
			t.Fatalf("tombstones would be dropped above %x", s.First)
		}
	}
}
