package lsm

import (
	"bytes"
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/testkit/faulty"
)

// ops returns how many device operations fn makes.
func (h *harness) ops(fn func()) uint64 {
	before := h.disk.Ops()
	fn()
	return h.disk.Ops() - before
}

func TestSmallCommitCost(t *testing.T) {
	h := newHarness(t, 0, Options{})
	if seg := h.commit(0, h.puts(0, 3, 200)); seg.blocks() != 2 || h.disk.Ops() != 1 {
		t.Errorf("three items took %d blocks and %d operations", seg.blocks(), h.disk.Ops())
	}
	h.commit(0, h.puts(3, 100, 400))
	if n := h.ops(h.checkAll); n != 0 {
		t.Errorf("the writer read its own small segments with %d operations", n)
	}
	h.reopen(Options{})
	if n := h.ops(h.checkAll); n != 2 {
		t.Errorf("another host read two small segments with %d operations", n)
	}
}

func TestLargeSegmentReadCost(t *testing.T) {
	h := newHarness(t, 0, Options{})
	seg := h.commit(0, h.puts(0, 4000, 500))
	v := h.version()
	get := func(key []byte) func() { return func() { must(t, h.model.checkGet(h.store, v, key)) } }
	h.ops(get(testKey(0)))
	var reads uint64
	for n := 0; n < 4000; n += 20 {
		reads += h.ops(get(append(testKey(n)[:3], 7)))
	}
	if reads > 10 {
		t.Errorf("200 absent keys took %d reads: the filter is not in use", reads)
	}
	if n := h.ops(h.checkAll); n > seg.blocks()/30 {
		t.Errorf("a scan of %d blocks took %d reads", seg.blocks(), n)
	}
	if n := h.ops(h.checkAll); n != 0 {
		t.Errorf("a second scan took %d reads: the cache is not in use", n)
	}
}

func TestItemsOfEverySize(t *testing.T) {
	h := newHarness(t, 0, tiny)
	for _, keyLen := range []int{4, maxKeyLen} {
		for _, valLen := range []int{0, 30, 1900, 2100, 3650, 4100, MaxValue} {
			for _, count := range []int{1, 3, 1 + 200000/(valLen+60)} {
				items := make([]Item, count)
				for i := range items {
					items[i] = Item{Key: h.noise(keyLen), Value: h.noise(valLen), Deleted: valLen == 0 && i%2 == 0}
				}
				seg := h.commit(0, items)
				size := uint64(count * (keyLen + valLen + 2*itemOverhead))
				if bound := storedBlocks(size + size/4 + tableOverhead); seg.blocks() > bound {
					t.Errorf("%d items of %d+%d bytes took %d blocks, over %d", count, keyLen, valLen, seg.blocks(), bound)
				}
			}
		}
	}
	h.checkAll()
}

func TestWriteFailures(t *testing.T) {
	h := newHarness(t, 0, tiny)
	a, b := []byte("a"), []byte("b")
	for name, items := range map[string][]Item{
		"nothing":    nil,
		"empty key":  {{}},
		"long key":   {{Key: make([]byte, maxKeyLen+1)}},
		"long value": {{Key: a, Value: make([]byte, MaxValue+1)}},
		"unsorted":   {{Key: b}, {Key: a}},
		"repeated":   {{Key: a}, {Key: a, Deleted: true}},
	} {
		if _, err := h.store.Write(items, h.space); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	h.disk.FailAt(1)
	if _, err := h.store.Write([]Item{{Key: a}}, h.space); !errors.Is(err, faulty.ErrInjected) || h.space.used.Blocks() != 0 {
		t.Errorf("failed write: %v, with %d blocks kept", err, h.space.used.Blocks())
	}
}

// Every pair of bounds, over segments with gaps between them and keys at their edges.
func TestScanBounds(t *testing.T) {
	h := newHarness(t, 0, tiny)
	h.commit(2, h.puts(0, 20, 5))
	h.commit(1, deletes(2, 5))
	h.commit(1, h.puts(5, 6, 0))
	h.commit(1, append(deletes(9, 10), h.puts(12, 14, 5)...))
	h.commit(0, append(deletes(13, 15), Item{Key: allKeys.last}, Item{Key: allKeys.first}))
	bounds := [][]byte{nil, {}, allKeys.first, allKeys.last, successor(allKeys.last)}
	for n := range 21 {
		bounds = append(bounds, testKey(n), append(testKey(n), 0))
	}
	v := h.version()
	for _, lo := range bounds {
		must(t, h.model.checkGet(h.store, v, lo))
		for _, hi := range bounds {
			must(t, h.model.checkScan(h.store, v, lo, hi))
		}
	}
	calls := 0
	must(t, h.store.Scan(v, nil, nil, func(_, _ []byte) bool { calls++; return calls < 2 }))
	if calls != 2 {
		t.Errorf("the scan went on for %d items", calls)
	}
}

// Blocks with the right id in the right place are not enough.
func TestSumIsChecked(t *testing.T) {
	for _, items := range []int{1, 500} {
		h := newHarness(t, 0, tiny)
		seg := h.commit(0, h.puts(0, items, 200))
		_, err := h.store.Write(h.puts(1, items+1, 200), &testSpace{limit: diskBlocks})
		must(t, err)
		h.reopen(tiny)
		for _, err := range []error{h.store.Verify(seg), h.model.checkGet(h.store, h.version(), testKey(0))} {
			if !errors.Is(err, blockdev.ErrMismatch) {
				t.Errorf("%d items: %v", items, err)
			}
		}
	}
}

func TestVerifyChecksTheRecord(t *testing.T) {
	h := newHarness(t, 0, tiny)
	seg := h.commit(0, append(h.puts(1, 5, 10), deletes(5, 7)...))
	must(t, h.store.Verify(seg))
	for name, change := range map[string]func(*Segment){
		"first":      func(s *Segment) { s.First = testKey(2) },
		"last":       func(s *Segment) { s.Last = testKey(9) },
		"items":      func(s *Segment) { s.Items++ },
		"tombstones": func(s *Segment) { s.tombstones-- },
		"damaged":    func(s *Segment) { s.DamagedRanges++ },
		"size":       func(s *Segment) { s.Size-- },
		"id":         func(s *Segment) { s.ID++ },
		"extents":    func(s *Segment) { s.Extents = nil },
	} {
		wrong := seg
		change(&wrong)
		if h.store.Verify(wrong) == nil {
			t.Errorf("wrong %s passed", name)
		}
	}
}

func TestCloseDuringScan(t *testing.T) {
	h := newHarness(t, 0, Options{})
	h.commit(0, h.puts(0, 500, 200))
	must(t, h.store.Scan(h.version(), nil, nil, func(key, val []byte) bool {
		h.store.Close()
		if !bytes.Equal(val, []byte(h.model[string(key)])) {
			t.Fatalf("wrong value for %x", key)
		}
		return true
	}))
	if _, _, err := h.store.Get(h.version(), testKey(1)); !errors.Is(err, errClosed) {
		t.Errorf("Get after Close: %v", err)
	}
}
