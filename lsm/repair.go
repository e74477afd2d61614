package lsm

import (
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// A BadBlock is a block of a segment that is wrong or cannot be read.
type BadBlock struct {
	// At is the block's location.
	At blockdev.BlockNo
	// Err says what is wrong with it.
	Err error
	// Rebuildable says that the rest of its parity group is intact, so nothing is lost.
	Rebuildable bool
	// RebuildErr says why it cannot be rebuilt, if Rebuildable is false.
	RebuildErr error

	index uint64
}

// BadBlocks reads every block of a segment from the device, parity included,
// and lists those that fail. It returns an error only for a malformed record.
func (s *Store) BadBlocks(seg Segment) ([]BadBlock, error) {
	if err := seg.validate(); err != nil {
		return nil, segmentError(seg.ID, err)
	}
	f, buf := s.newFile(&seg, nil), blockdev.Buffer(int(min(seg.blocks(), windowBlocks)))
	var bad []BadBlock
	for first := uint64(0); first < seg.blocks(); first += windowBlocks {
		count := min(windowBlocks, seg.blocks()-first)
		unread := seg.transfer(s.dev.ReadAt, buf[:count*blockdev.BlockSize], first) != nil
		for i := first; i < first+count; i++ {
			block := buf[(i-first)*blockdev.BlockSize:][:blockdev.BlockSize]
			if !unread && f.verify(block, i) == nil {
				continue
			}
			if err := f.readBlock(block, i); err != nil {
				again := f.rebuild(block, i)
				bad = append(bad, BadBlock{At: seg.locate(i).Start, Err: err, Rebuildable: again == nil, RebuildErr: again, index: i})
			}
		}
	}
	return bad, nil
}

// Repair writes back those bad blocks of a segment that can be rebuilt, and
// returns how many. They are durable only after the caller has flushed the
// device. The segment must stay allocated until it returns.
func (s *Store) Repair(seg Segment) (rewritten int, err error) {
	bad, err := s.BadBlocks(seg)
	f, block := s.newFile(&seg, nil), blockdev.Buffer(1)
	for _, b := range bad {
		if !b.Rebuildable {
			continue
		}
		if err = f.rebuild(block, b.index); err == nil {
			err = s.dev.WriteAt(block, b.At)
		}
		if err != nil {
			return rewritten, fmt.Errorf("segment %d: rewrite block %d: %w", seg.ID, b.At, err)
		}
		rewritten++
	}
	return rewritten, err
}
