package lsm

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/scout-archive/scout/blockdev"
)

// lostKeys returns the keys below end that have no answer, and checks the rest.
func (h *harness) lostKeys(end int) (lost []int) {
	h.t.Helper()
	v := h.version()
	for n := range end {
		if err := h.model.checkGet(h.store, v, testKey(n)); errors.Is(err, ErrDamaged) {
			lost = append(lost, n)
		} else {
			must(h.t, err)
		}
	}
	return lost
}

// corruptBeyondParity damages block i of a segment's sstable, and the parity that could rebuild it.
func (h *harness) corruptBeyondParity(seg Segment, i uint64) {
	h.disk.Corrupt(seg.locate(i).Start)
	groups := parityBlocks(seg.Size)
	h.disk.Corrupt(seg.locate(i + (seg.blocks()-1-i)/groups*groups).Start)
}

// Whichever block is beyond repair, no read is wrong, before or after the compaction.
func TestEveryBlockDamaged(t *testing.T) {
	const keys = 150
	for _, size := range []int{10, 200, 500} { // One block, small, large.
		for i, blocks := uint64(0), uint64(1); i < blocks; i++ {
			h := newHarness(t, 0, tiny)
			h.commit(1, h.puts(0, keys, 5))
			seg := h.commit(0, h.puts(10, keys-10, size))
			h.commit(0, h.puts(70, 71, 5))
			blocks = blocksFor(seg.Size)
			h.corruptBeyondParity(seg, i)
			h.reopen(Options{SegmentBytes: 16 << 10})
			for _, err := range []error{h.store.Verify(seg), h.model.checkScan(h.store, h.version(), nil, nil)} {
				if !errors.Is(err, blockdev.ErrMismatch) {
					t.Fatalf("block %d of %d: %v", i, blocks, err)
				}
			}
			h.settle(Policy{Exhaustive: true})
			lost := h.lostKeys(keys)
			if len(lost) == 0 || lost[0] < 10 || lost[len(lost)-1] >= keys-10 || slices.Contains(lost, 70) {
				t.Fatalf("block %d of %d: lost %v", i, blocks, lost)
			}
			// The last blocks hold the index. Any other touches three data blocks at most.
			if i+2 < blocks && len(lost) > 3*defaultBlockBytes/size {
				t.Fatalf("block %d of %d: lost %d items of %d bytes", i, blocks, len(lost), size)
			}
			if h.total().Items < keys {
				t.Fatalf("block %d of %d: older items were not kept for salvage", i, blocks)
			}
		}
	}
}

func TestReadsAroundDamage(t *testing.T) {
	h := newHarness(t, 0, tiny)
	h.commit(3, h.puts(0, 40, 5))
	h.commit(1, h.puts(0, 1, 5))
	h.corruptBeyondParity(h.commit(0, h.puts(10, 21, 5)), 0)
	h.commit(0, h.puts(30, 31, 5))
	h.reopen(tiny)
	h.settle(Policy{Exhaustive: true})
	h.commit(0, append(h.puts(10, 11, 5), deletes(15, 16)...))

	for range 2 { // With the newer items above the range, and then beside it.
		if lost := h.lostKeys(40); !slices.Equal(lost, []int{11, 12, 13, 14, 16, 17, 18, 19, 20}) {
			t.Fatalf("lost %v", lost)
		}
		v, delivered := h.version(), 0
		err := h.store.Scan(v, nil, nil, func(_, _ []byte) bool { delivered++; return true })
		if !errors.Is(err, ErrDamaged) || errors.Is(err, blockdev.ErrMismatch) || delivered != 11 {
			t.Fatalf("scan delivered %d items, then %v", delivered, err)
		}
		must(t, h.model.checkScan(h.store, v, nil, successor(testKey(10))))
		must(t, h.model.checkScan(h.store, v, testKey(15), successor(testKey(15))))
		must(t, h.model.checkScan(h.store, v, successor(testKey(20)), nil))
		if err := h.model.checkScan(h.store, v, testKey(20), nil); !errors.Is(err, ErrDamaged) {
			t.Fatalf("scan from the last lost key: %v", err)
		}
		var findings error
		for seg := range h.inMemory().Segments() {
			findings = errors.Join(findings, h.store.Verify(seg))
		}
		if !errors.Is(findings, ErrDamaged) || errors.Is(findings, blockdev.ErrMismatch) {
			t.Fatalf("Verify: %v", findings)
		}
		h.settle(Policy{Exhaustive: true})
	}
}

// flakyDevice garbles every other read.
type flakyDevice struct {
	blockdev.Device

	reads int
}

func (d *flakyDevice) ReadAt(p []byte, at blockdev.BlockNo) error {
	err := d.Device.ReadAt(p, at)
	d.reads++
	if d.reads%2 == 1 {
		p[100]++
	}
	return err
}

func TestBadReadIsNotDamage(t *testing.T) {
	h := newHarness(t, 0, tiny)
	h.commit(1, h.puts(0, 100, 1000))
	h.commit(0, h.puts(50, 60, 10))
	h.store = NewStore(&flakyDevice{Device: h.disk.Attach()}, testVolume, Options{})
	defer h.store.Close()
	h.settle(Policy{Exhaustive: true})
	h.checkAll()
}

func TestRandomDamageIsNeverAWrongAnswer(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h, p := newHarness(t, seed, tiny), tinyPolicy(seed)
			b := background{h: h, seen: map[string]int{}}
			check := func() {
				v, n := h.version(), h.rng.IntN(modelKeys)
				for _, err := range []error{
					h.model.checkScan(h.store, v, testKey(n), testKey(n+h.rng.IntN(150))),
					h.model.checkGet(h.store, v, testKey(n)),
				} {
					if !errors.Is(err, ErrDamaged) && !errors.Is(err, blockdev.ErrMismatch) {
						must(t, err)
					}
				}
			}
			for range 3 {
				b.history(60, p, check)
				segments := slices.Collect(h.inMemory().Segments())
				seg := segments[h.rng.IntN(len(segments))]
				h.corruptBeyondParity(seg, h.rng.Uint64N(blocksFor(seg.Size)))
				h.reopen(tiny)
			}
			// Hide the first and last key of every segment, so that all are rewritten.
			var edges []Item
			for seg := range h.inMemory().Segments() {
				edges = append(edges, Item{Key: seg.First, Deleted: true}, Item{Key: seg.Last, Deleted: true})
			}
			h.commit(0, edges)
			p.Exhaustive = true
			h.settle(p)
			lost := h.lostKeys(modelKeys)
			for range 50 {
				check()
			}
			for _, n := range lost {
				if err := h.model.checkScan(h.store, h.version(), testKey(max(n-5, 0)), testKey(n+1)); !errors.Is(err, ErrDamaged) {
					t.Fatalf("scan over lost key %d: %v", n, err)
				}
			}
		})
	}
}
