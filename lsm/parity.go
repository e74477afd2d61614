package lsm

import (
	"crypto/subtle"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// A segment's blocks are those of its sstable, and then p parity blocks. Block
// i is in group i mod p, and the payloads of a group XOR to zero. So each group
// ends in one parity block, and a run of p bad blocks hits no group twice.

// groupBlocks is the most sstable blocks that share a parity block.
const groupBlocks = 16

func parityBlocks(size uint64) uint64 { return (blocksFor(size) + groupBlocks - 1) / groupBlocks }

// storedBlocks returns the space that an sstable takes with its parity.
func storedBlocks(size uint64) uint64 { return blocksFor(size) + parityBlocks(size) }

// verify checks block i of the segment.
func (f *file) verify(block []byte, i uint64) error {
	want := f.seg.header(f.vol, i)
	sum, err := blockdev.Verify(block, want)
	if err == nil && i+1 == blocksFor(f.seg.Size) && sum != f.seg.sum {
		return fmt.Errorf("segment block %d: %w: not the checksum in its record", want.At, blockdev.ErrMismatch)
	}
	return err
}

// readBlock reads block i alone. It tries twice, as a read can fail with the block intact.
func (f *file) readBlock(block []byte, i uint64) (err error) {
	for range 2 {
		if err = f.seg.transfer(f.dev.ReadAt, block, i); err == nil {
			err = f.verify(block, i)
		}
		if err == nil {
			break
		}
	}
	return err
}

// rebuild works out block i, sealed, from the rest of its group.
func (f *file) rebuild(block []byte, i uint64) error {
	clear(block)
	sum, other, groups := blockdev.Payload(block), blockdev.Buffer(1), parityBlocks(f.seg.Size)
	for j := i % groups; j < storedBlocks(f.seg.Size); j += groups {
		if j == i {
			continue
		}
		if err := f.readBlock(other, j); err != nil {
			return err
		}
		subtle.XORBytes(sum, sum, blockdev.Payload(other))
	}
	blockdev.Seal(block, f.seg.header(f.vol, i))
	return f.verify(block, i)
}

// readOrRebuild reads block i, or failing that rebuilds it from parity. Its error is
// that of a bad block only if both ways met one. A compaction takes such an error as
// final and records the keys as lost, which would be wrong if the device had merely
// been unreachable for one of the reads.
func (f *file) readOrRebuild(block []byte, i uint64) error {
	err := f.readBlock(block, i)
	if err == nil {
		return nil
	}
	if again := f.rebuild(block, i); again == nil || blockdev.IsBadBlock(err) && !blockdev.IsBadBlock(again) {
		return again
	}
	return err
}
