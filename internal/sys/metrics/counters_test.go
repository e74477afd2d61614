package metrics

import (
	"math"
	"slices"
	"syscall"
	"testing"
	"time"
)

func TestADurationOnABoundIsInItsBucket(t *testing.T) {
	for i, bound := range Bounds {
		var h Histogram
		h.Observe(bound)
		h.Observe(bound + 1)
		if got := h.read(); got.Count != 2 || got.Buckets[i] != 1 || got.Buckets[i+1] != 1 {
			t.Errorf("around %v: %+v", bound, got)
		}
	}
}

func TestCenturiesOfWaitingAddUp(t *testing.T) {
	const century = 100 * 365 * 24 * time.Hour
	var h Histogram
	for range 50 {
		h.Observe(century)
	}
	if got, want := h.read().Seconds, 50*century.Seconds(); math.Abs(got-want) > 1 {
		t.Errorf("%v seconds, want %v", got, want)
	}
}

func TestErrorsAreCountedByKind(t *testing.T) {
	var c Counters
	for times, errno := range []syscall.Errno{0, syscall.EIO, syscall.ENOSPC, syscall.EDQUOT, syscall.ENOENT} {
		for range times + 1 {
			c.CountOp(Write, time.Millisecond, errno)
		}
	}
	s := c.Snapshot(0)
	w := s.Ops[Write]
	if got := []uint64{s.Operations(), w.IO, w.NoSpace, w.Quota, w.Refused}; w.Name != "write" || !slices.Equal(got, []uint64{15, 2, 3, 4, 5}) {
		t.Errorf("%+v", w)
	}
}

func TestEachKindHasANameOfItsOwn(t *testing.T) {
	if names := slices.Compact(slices.Sorted(slices.Values(opNames[:]))); len(names) != int(opKinds) || names[0] == "" {
		t.Errorf("%q", opNames)
	}
}

func TestCountingAllocatesNothing(t *testing.T) {
	var c Counters
	if n := testing.AllocsPerRun(10, func() {
		c.CountOp(Lookup, time.Microsecond, syscall.ENOENT)
		c.LockWaits.Leave(c.LockWaits.Enter())
		c.Staged.Add(Amount{1, 1})
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkAnswered(b *testing.B) {
	var c Counters
	for b.Loop() {
		c.CountOp(Lookup, 10*time.Microsecond, 0)
	}
}
