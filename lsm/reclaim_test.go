package lsm

import "testing"

var lowSpace = Policy{LowSpace: true}

func TestLowSpaceDoesNotRewriteAllForSmallCommits(t *testing.T) {
	for _, level := range []int{1, 3} {
		h := newHarness(t, 0, Options{})
		full := h.commit(level, h.puts(0, 4000, 1000)).blocks()
		var rewritten uint64
		for n := range 40 {
			h.commit(0, append(h.puts(n, n+1, 1000), deletes(3999-n, 4000-n)...))
			for _, j := range h.settle(lowSpace) {
				if !j.IsMove() {
					rewritten += j.Blocks()
				}
			}
		}
		if depth := h.version().Level0Depth(); rewritten > 3*full || depth >= 8 {
			t.Errorf("level %d: 40 small commits rewrote %d blocks of %d, and left depth %d", level, rewritten, full, depth)
		}
		h.checkAll()
	}
}

func TestLowSpaceReclaimsDeletions(t *testing.T) {
	for level := range 4 {
		h := newHarness(t, 0, Options{})
		full := h.commit(level, h.puts(0, 2000, 500)).blocks()
		for n := 0; n < 2000; n += 20 {
			h.commit(0, deletes(n, n+4))
		}
		h.settle(lowSpace)
		if left := h.total().Blocks; left > full*85/100 {
			t.Errorf("level %d: %d of %d blocks are left after deleting a fifth", level, left, full)
		}
		h.checkAll()
	}
}

func TestLowSpaceReclaimsAFewLargeItems(t *testing.T) {
	h := newHarness(t, 0, Options{})
	small := h.commit(1, h.puts(0, 5000, 20)).blocks()
	h.commit(1, h.puts(5000, 5020, 60000))
	h.commit(0, append(deletes(0, 1), deletes(5000, 5020)...))
	h.settle(lowSpace)
	if h.total().Blocks > small+2 {
		t.Errorf("%d blocks are left, of which %d are needed", h.total().Blocks, small)
	}
}
