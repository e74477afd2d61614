package sublock

import (
	"math"
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

var now = time.Unix(1000, 0)

func names(member uint64, families bool, hashes ...uint64) *leaderpb.SublockRequest {
	return &leaderpb.SublockRequest{Member: member, Ino: 1, Families: families, Names: hashes}
}

func ranges(member, start, length, stride uint64, count uint32) *leaderpb.SublockRequest {
	return &leaderpb.SublockRequest{
		Member: member, Ino: 1, Ranges: &leaderpb.Ranges{Start: start, Length: length, Stride: stride, Count: count},
		File: &leaderpb.FileState{DataVersion: member},
	}
}

func want(t *testing.T, table *Table, req *leaderpb.SublockRequest, granted uint32) {
	t.Helper()
	if got := table.Lock(req, now).GetGranted(); got != granted {
		t.Errorf("%v: %d granted, want %d", req, got, granted)
	}
}

func TestANameHasOneOwnerForItsPeriod(t *testing.T) {
	table := new(Table)
	want(t, table, names(1, true, 7), 0) // there is no period
	table.Begin(1, new(leaderpb.Root), now)
	want(t, table, names(1, true, 7, 8), 2)
	want(t, table, names(1, true, 8, 9), 2)
	want(t, table, names(2, true, 5, 8, 6), 1)
	want(t, table, names(2, true, 7), 0)

	table.Begin(1, new(leaderpb.Root), now)
	if reply := table.Lock(names(2, true, 7), now); reply.GetGranted() != 0 || !reply.GetNarrow() {
		t.Errorf("after a conflict, a family gets %v", reply)
	}
	want(t, table, names(2, false, 7), 1)
	table.Begin(1, new(leaderpb.Root), now.Add(2*narrowFor))
	want(t, table, names(1, true, 7), 1)
	table.End(1)
	if table.sublocks != 0 {
		t.Errorf("%d sublocks are counted with no period", table.sublocks)
	}
}

func TestRangesAreGrantedUpToTheFirstThatIsAnothers(t *testing.T) {
	table := new(Table)
	table.Begin(1, new(leaderpb.Root), now)
	want(t, table, ranges(1, 0, 10, 20, 5), 5)
	want(t, table, ranges(2, 10, 10, 20, 2*MaxAhead), MaxAhead)
	want(t, table, ranges(1, 0, 10, 25, 5), 1)
	want(t, table, ranges(1, math.MaxInt64-10, 10, math.MaxUint64, 5), 1)
	want(t, table, ranges(3, 9, 1, 0, 1), 0)
	if got := table.Lock(ranges(3, 100, 10, 0, 1), now); got.GetGranted() != 1 || got.GetStart().GetDataVersion() != 1 {
		t.Errorf("a later writer gets %v, want the file as the first found it", got)
	}
	table.Begin(1, new(leaderpb.Root), now)
	want(t, table, ranges(1, 0, 10, 20, 5), 1)
}

func TestARequestFromAnEarlierPeriodIsRefused(t *testing.T) {
	table := new(Table)
	table.Begin(1, &leaderpb.Root{Term: 2, Number: 5}, now)
	late, current := ranges(1, 0, 10, 0, 1), ranges(2, 0, 10, 0, 1)
	late.Term, late.Number, current.Term, current.Number = 2, 4, 2, 5
	want(t, table, late, 0)
	if got := table.Lock(current, now); got.GetGranted() != 1 || got.GetStart().GetDataVersion() != 2 {
		t.Errorf("the period's first request gets %v", got)
	}
}
