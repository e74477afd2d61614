package draft

import (
	"fmt"
	"os"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/spool"
	"github.com/scout-archive/scout/lsm"
)

const (
	// scratchStart is past the end of any device.
	scratchStart blockdev.BlockNo = 1 << 56
	// MaxCounter is above every number that a volume hands out. Scratch segments are numbered from it.
	MaxCounter = 1 << 62
)

// A scratch is the metadata device with a temporary file laid after its end.
// It is also the lsm.Allocator of that file, where the draft keeps its segments.
type scratch struct {
	blockdev.Device
	file           *os.File
	blocks, lastID uint64
}

// IsScratch reports whether a segment is one of the draft, and not on the device.
func IsScratch(seg lsm.Segment) bool { return seg.Extents[0].Start >= scratchStart }

func (s *scratch) ReadAt(p []byte, at blockdev.BlockNo) error {
	if at < scratchStart || s.file == nil {
		return s.Device.ReadAt(p, at)
	}
	_, err := s.file.ReadAt(p, int64(at-scratchStart)*blockdev.BlockSize)
	return markUnread(err)
}

func (s *scratch) WriteAt(p []byte, at blockdev.BlockNo) (err error) {
	if at < scratchStart {
		return fmt.Errorf("block %d is not scratch space", at)
	}
	if s.file == nil {
		s.file, err = spool.TempFile()
		if err != nil {
			return err
		}
	}
	_, err = s.file.WriteAt(p, int64(at-scratchStart)*blockdev.BlockSize)
	return err
}

func (s *scratch) NewID() (lsm.SegmentID, error) {
	s.lastID++
	return lsm.SegmentID(MaxCounter + s.lastID), nil
}

func (s *scratch) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	e := blockdev.Extent{Start: scratchStart + blockdev.BlockNo(s.blocks), Count: blocks}
	s.blocks += blocks
	return []blockdev.Extent{e}, nil
}

// Free has nothing to do: a failure ends the run.
func (*scratch) Free([]blockdev.Extent) {}

func (s *scratch) discard() {
	if s.file != nil {
		_ = s.file.Close() // nothing in it is wanted
	}
}
