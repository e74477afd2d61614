package lsm

import (
	"errors"
	"slices"
	"syscall"
	"testing"

	"github.com/scout-archive/scout/blockdev"
)

// unreadable fails every read that touches one block.
type unreadable struct {
	blockdev.Device

	at  blockdev.BlockNo
	err error
}

func (d unreadable) ReadAt(p []byte, at blockdev.BlockNo) error {
	if at <= d.at && d.at < at+blockdev.BlockNo(len(p)/blockdev.BlockSize) {
		return d.err
	}
	return d.Device.ReadAt(p, at)
}

func (h *harness) failReads(at blockdev.BlockNo, err error) {
	h.store = NewStore(unreadable{h.disk.Attach(), at, err}, testVolume, tiny)
	h.t.Cleanup(h.store.Close)
}

func (h *harness) expectBad(seg Segment, rebuildable bool, indexes ...uint64) {
	h.t.Helper()
	bad, err := h.store.BadBlocks(seg)
	must(h.t, err)
	if !slices.EqualFunc(bad, indexes, func(b BadBlock, i uint64) bool {
		return b.At == seg.locate(i).Start && b.Rebuildable == rebuildable && b.Err != nil
	}) {
		h.t.Fatalf("bad blocks are %+v, want numbers %v, rebuildable: %v", bad, indexes, rebuildable)
	}
}

func (h *harness) expectRepair(seg Segment, want int) {
	h.t.Helper()
	if n, err := h.store.Repair(seg); n != want || err != nil {
		h.t.Fatalf("Repair rewrote %d blocks, want %d: %v", n, want, err)
	}
}

func TestOneBadBlockLosesNothing(t *testing.T) {
	for _, items := range []int{1, 20, 70} { // One block, one group, three groups.
		h := newHarness(t, 0, tiny)
		seg := h.commit(0, h.puts(0, items, 2000))
		for i := range seg.blocks() {
			h.failReads(seg.locate(i).Start, syscall.EIO)
			h.checkAll()
			h.expectBad(seg, true, i)

			h.disk.Corrupt(seg.locate(i).Start)
			h.reopen(tiny)
			h.checkAll()
			must(t, h.store.Verify(seg))
			h.expectBad(seg, true, i)
			h.expectRepair(seg, 1)
			h.expectBad(seg, true)
		}
	}
}

func TestRunOfBadBlocksIsCompactedAway(t *testing.T) {
	h := newHarness(t, 0, Options{})
	seg := h.commit(1, h.puts(0, 300, 4000)) // More than one device write.
	h.commit(0, deletes(5, 6))
	for i := range parityBlocks(seg.Size) {
		h.disk.Corrupt(seg.locate(blocksFor(seg.Size) - 7 + i).Start)
	}
	h.reopen(Options{})
	h.settle(Policy{Exhaustive: true})
	h.checkAll()
}

func TestRepairLeavesWhatItCannotRebuild(t *testing.T) {
	h := newHarness(t, 0, tiny)
	seg := h.commit(0, h.puts(0, 70, 2000))
	for _, i := range []uint64{0, 1, 3} {
		h.disk.Corrupt(seg.locate(i).Start)
	}
	h.expectRepair(seg, 1)
	h.expectBad(seg, false, 0, 3)
}

// Keys must not be given up for lost while their parity may yet be read.
func TestUnreachableParityIsNotDamage(t *testing.T) {
	h := newHarness(t, 0, tiny)
	seg := h.commit(1, h.puts(0, 10, 10))
	h.commit(0, deletes(5, 6))
	h.disk.Corrupt(seg.locate(0).Start)
	h.failReads(seg.locate(1).Start, syscall.EIO)
	if _, err := h.run(h.plan(nil, Policy{Exhaustive: true})); !errors.Is(err, syscall.EIO) {
		t.Fatalf("compaction: %v", err)
	}
}

// Nodes fall back to outputs of 128 KiB when free space is all single blocks.
func TestSmallOutputsFitInSingleBlocks(t *testing.T) {
	for _, valLen := range []int{0, 30, 2100, 4100, MaxValue} {
		h := newHarness(t, 0, Options{SegmentBytes: 128 << 10})
		for range 2 {
			items := make([]Item, 1+100000/(valLen+maxKeyLen))
			for i := range items {
				items[i] = Item{Key: h.noise(maxKeyLen), Value: h.noise(valLen)}
			}
			h.commit(0, items)
		}
		h.settle(Policy{Exhaustive: true})
		for _, seg := range h.segments {
			if seg.blocks() > MaxExtents {
				t.Errorf("values of %d bytes: an output of %d blocks", valLen, seg.blocks())
			}
		}
	}
}
