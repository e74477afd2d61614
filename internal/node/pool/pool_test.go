package pool

import (
	"errors"
	"testing"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

func run(start blockdev.BlockNo, count uint64) blockdev.Extent {
	return blockdev.Extent{Start: start, Count: count}
}

func grant(t *testing.T, p *Pool, r format.Region, source Source, e blockdev.Extent) {
	t.Helper()
	reply := &leaderpb.CommitReply{Pools: []*leaderpb.PoolGrant{{}, {}}}
	reply.Pools[r].Extents = []*leaderpb.Extent{leaderpb.FromExtent(e)}
	if err := p.Record(&leaderpb.CommitRequest{}, reply, source); err != nil {
		t.Fatal(err)
	}
}

func expectTake(t *testing.T, p *Pool, h Hint, want blockdev.Extent) {
	t.Helper()
	if got, _ := p.TakeData(want.Count, h); got != want {
		t.Errorf("with %+v the pool gives %v, want %v", h, got, want)
	}
}

func TestFilesLieEndToEndAndAGrowingOneGetsRoom(t *testing.T) {
	var p Pool
	grant(t, &p, format.Data, Ordinary, run(100, 100))
	expectTake(t, &p, Hint{}, run(100, 4))
	expectTake(t, &p, Hint{}, run(104, 2))
	expectTake(t, &p, Hint{After: 104, Blocks: 4}, run(106, 4)) // the second file is in its way
	expectTake(t, &p, Hint{}, run(114, 1))
	expectTake(t, &p, Hint{After: 110, Blocks: 8}, run(110, 4))
}

func TestRefillsDoubleUntilThePoolIsReturned(t *testing.T) {
	var p Pool
	for _, mib := range []uint64{8, 16, 32, 64, 128, 256, 256} {
		if _, refill := p.TakeData(1, Hint{}); refill*blockdev.BlockSize != mib<<20 {
			t.Errorf("a refill of %d blocks, want %d MiB", refill, mib)
		}
	}
	p.TakeUnused()
	if _, refill := p.TakeData(1, Hint{}); refill != minDataRefill {
		t.Errorf("after a return, a refill of %d blocks", refill)
	}
}

// The reply to a repeated request lists all that the node owns.
func TestARepeatedGrantFreesNothingThatWasTaken(t *testing.T) {
	var p Pool
	grant(t, &p, format.Data, Ordinary, run(100, 10))
	expectTake(t, &p, Hint{}, run(100, 4))
	grant(t, &p, format.Data, Ordinary, run(100, 20))
	if got := p.Available(format.Data); got != 16 {
		t.Errorf("%d blocks are free, want 16", got)
	}
	used := &leaderpb.CommitRequest{Used: []*leaderpb.Extent{leaderpb.FromExtent(run(100, 4))}}
	if err := p.Record(used, nil, Ordinary); err != nil {
		t.Fatal(err)
	}
	grant(t, &p, format.Data, Ordinary, run(100, 4))
	if got := p.Available(format.Data); got != 20 {
		t.Errorf("with used blocks granted anew, %d are free, want 20", got)
	}
}

func TestBorrowedBlocksAreKeptFromWriters(t *testing.T) {
	var p Pool
	grant(t, &p, format.Data, StagingReserve, run(100, 10))
	p.PutBackBorrowed([]blockdev.Extent{p.TakeBorrowed(4)})
	if free, borrowed := p.Available(format.Data), p.TakeBorrowed(20); free != 0 || borrowed != run(100, 10) {
		t.Errorf("%d blocks are free and %v borrowed", free, borrowed)
	}
}

func TestASegmentGetsAllItsBlocksOrNone(t *testing.T) {
	var p Pool
	const pieces = lsm.MaxExtents + 1
	for i := range blockdev.BlockNo(pieces) {
		grant(t, &p, format.Meta, Ordinary, run(2*i, 1))
	}
	if got, err := p.TakeMeta(pieces + 1); got != nil || err != nil {
		t.Errorf("more than there is: %v, %v", got, err)
	}
	if _, err := p.TakeMeta(pieces); !errors.Is(err, ErrFragmented) || p.Available(format.Meta) != pieces {
		t.Errorf("too many pieces: %v, and %d blocks are left", err, p.Available(format.Meta))
	}
	if got, err := p.TakeMeta(pieces - 1); len(got) != pieces-1 || err != nil {
		t.Errorf("just few enough pieces: %d, %v", len(got), err)
	}
}

func TestSetAsideBlocksAreCountedAndNotReturned(t *testing.T) {
	var p Pool
	var s SetAside
	first, second := format.UserAccount.Account(1), format.UserAccount.Account(2)
	expect := func(forFirst, forSecond int64) {
		t.Helper()
		a, b := p.SetAsideFor(first).Bytes/blockdev.BlockSize, p.SetAsideFor(second).Bytes/blockdev.BlockSize
		if a != forFirst || b != forSecond {
			t.Errorf("%d and %d blocks are set aside, want %d and %d", a, b, forFirst, forSecond)
		}
	}
	grant(t, &p, format.Data, Ordinary, run(100, 30))
	e, _ := p.TakeData(10, Hint{})
	p.AddSetAside(&s, []blockdev.Extent{e}, format.Accounts{first})
	expect(10, 0)
	p.AddSetAside(&s, nil, format.Accounts{second}) // the file has changed owner
	expect(0, 10)

	req, more := p.TakeUnused()
	if got := req.GetPools()[format.Data].GetReturned(); more || len(got) != 1 || got[0].Blocks() != run(110, 20) {
		t.Errorf("the pool returns %v", got)
	}
	if taken, _ := p.TakeSetAside(&s, 3); taken != run(100, 3) {
		t.Errorf("took %v", taken)
	}
	p.Trim(&s, 7)
	p.Trim(&s, 2)
	expect(0, 2)
	if p.Trims() != 1 || p.Available(format.Data) != 5 || p.IsEmpty(&s) {
		t.Errorf("%d trims freed %d blocks", p.Trims(), p.Available(format.Data))
	}
}
