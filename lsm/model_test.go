package lsm

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/scout-archive/scout/blockdev"
)

var seeds = flag.Uint64("lsm.seeds", 4, "random histories for each model test")

const modelKeys = 600

// randomItems mixes scattered changes with the dense puts and deletions that
// make segments move down whole, or hold mostly tombstones.
func (h *harness) randomItems() (items []Item) {
	switch from := h.rng.IntN(modelKeys); h.rng.IntN(10) {
	case 0:
		return deletes(from, from+1+h.rng.IntN(100))
	case 1, 2:
		return h.puts(from, from+1+h.rng.IntN(80), h.rng.IntN(300))
	}
	for range 1 + h.rng.IntN(12) {
		item := Item{Key: testKey(h.rng.IntN(modelKeys)), Deleted: h.rng.IntN(3) == 0}
		if !item.Deleted {
			item.Value = h.noise(h.rng.IntN(3) * h.rng.IntN(150))
		}
		items = append(items, item)
	}
	return items
}

// background is jobs under way, each in its own goroutine.
type background struct {
	h       *harness
	jobs    []Job
	results []func() (Result, error)
	seen    map[string]int
}

func (b *background) start(p Policy) {
	j, ok := b.h.tryPlan(b.jobs, p)
	if !ok {
		return
	}
	if j.Blocks() > p.MaxJobBlocks && len(j.Inputs) > 2 {
		b.h.t.Errorf("a job of %d inputs has %d blocks, over the bound of %d", len(j.Inputs), j.Blocks(), p.MaxJobBlocks)
	}
	for name, is := range map[string]bool{
		"move": j.IsMove(), "split": j.split != nil, "level 0 merge": j.Level == 0,
		"deep": j.Level > 2, "concurrent": len(b.jobs) > 1,
	} {
		if is {
			b.seen[name]++
		}
	}
	v := b.h.version()
	result := sync.OnceValues(func() (Result, error) { return b.h.runOn(v, j) })
	go func() { _, _ = result() }() // end collects it.
	b.jobs, b.results = append(b.jobs, j), append(b.results, result)
}

// end finishes a job, or now and then drops it, as when its host dies.
func (b *background) end(i int) {
	result, err := b.results[i]()
	must(b.h.t, err)
	j := b.jobs[i]
	if len(result.Kept) > 0 {
		b.seen["kept"]++
	}
	if b.h.rng.IntN(10) > 0 {
		b.h.finish(j, result)
	} else if !j.IsMove() {
		for _, out := range result.Outputs {
			b.h.space.Free(out.Extents)
		}
	}
	b.jobs, b.results = slices.Delete(b.jobs, i, i+1), slices.Delete(b.results, i, i+1)
}

// history makes random commits, and starts and ends jobs in random order.
func (b *background) history(steps int, p Policy, check func()) {
	for step := range steps {
		p.LowSpace, p.Exhaustive = step%100 > 70, step%100 > 85
		switch n := b.h.rng.IntN(10); {
		case n < 2:
			b.h.commit(0, b.h.randomItems())
		case n < 6 || len(b.jobs) == 0:
			b.start(p)
		default:
			b.end(b.h.rng.IntN(len(b.jobs)))
			check()
		}
	}
	for len(b.jobs) > 0 {
		b.end(0)
	}
}

func tinyPolicy(seed uint64) Policy {
	return Policy{Level0Trigger: 3, BaseBytes: 16 << 10, Ratio: 2, MaxJobBlocks: []uint64{16, 1000, 48, 6}[seed%4]}
}

func TestAgainstMap(t *testing.T) {
	seen := map[string]int{}
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h, p := newHarness(t, seed, tiny), tinyPolicy(seed)
			h.commit(0, h.puts(0, modelKeys, 60))
			h.settle(p)
			(&background{h: h, seen: seen}).history(400, p, func() {
				v, n := h.version(), h.rng.IntN(modelKeys)
				must(t, h.model.checkScan(h.store, v, testKey(n), testKey(n+h.rng.IntN(150))))
				must(t, h.model.checkGet(h.store, v, testKey(n)))
			})
			h.checkAll()
			h.settle(p)
			if h.version().Level0Depth() >= p.Level0Trigger {
				t.Errorf("level 0 settles at depth %d", h.version().Level0Depth())
			}
			h.checkAll()

			p.Exhaustive = true
			h.settle(p)
			h.reopen(tiny)
			h.checkAll()
			if w := h.total(); w != (Totals{Segments: uint64(len(h.segments)), Blocks: h.space.used.Blocks(), Items: uint64(len(h.model))}) {
				t.Errorf("squeezed to %+v, with %d blocks in use and %d live items", w, h.space.used.Blocks(), len(h.model))
			}
			for seg := range h.inMemory().Segments() {
				must(t, h.store.Verify(seg))
			}
		})
	}
	if len(seen) != 6 {
		t.Errorf("some kind of job never ran: %v", seen)
	}
}

// A reader of an old version gets the old answer or ErrMismatch, while its
// blocks are freed and reused.
func TestOldVersionsWhileCompacting(t *testing.T) {
	h := newHarness(t, 1, tiny)
	h.commit(0, h.puts(0, modelKeys, 200))
	first, firstModel := h.version(), maps.Clone(h.model)
	var wg sync.WaitGroup
	(&background{h: h, seen: map[string]int{}}).history(150, tinyPolicy(2), func() {
		v, m, n := h.version(), maps.Clone(h.model), h.rng.IntN(modelKeys)
		wg.Go(func() {
			for _, err := range []error{m.checkScan(h.store, v, testKey(n), nil), m.checkGet(h.store, v, testKey(n))} {
				if err != nil && !errors.Is(err, blockdev.ErrMismatch) {
					t.Error(err)
				}
			}
		})
	})
	wg.Wait()
	h.settle(Policy{Exhaustive: true})
	h.commit(0, h.puts(0, modelKeys, 200))
	h.reopen(tiny)
	if err := firstModel.checkScan(h.store, first, nil, nil); !errors.Is(err, blockdev.ErrMismatch) {
		t.Errorf("reading reused blocks: %v", err)
	}
}
