package lsm

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// MaxExtents is the most pieces that one segment may be stored in.
const MaxExtents = 48

// Levels is how many levels there are, counting level 0.
const Levels = 8

// lastLevel is the deepest level. It has no size limit.
const lastLevel = Levels - 1

// SegmentID names a segment. An id is never used twice in a volume.
type SegmentID uint64

// Segment is the record of one immutable table of items. It also has fields that are
// not exported, so store and send it with Append and ParseSegment. Only Level and
// Order may be changed.
type Segment struct {
	// ID is the id that the Allocator gave it.
	ID SegmentID
	// Level is from 0, the newest, to 7.
	Level int
	// Order ranks level 0, where larger is newer. The owner of the manifest gives each
	// written segment an Order of its own. The outputs of one compaction do not
	// overlap, and share one.
	Order uint64
	// First and Last are the lowest and highest key of its items and damaged ranges.
	First, Last []byte
	// Extents hold its blocks, parity included. Each block is sealed with ID as its
	// version, which tells it from earlier blocks at the same location.
	Extents []blockdev.Extent
	// Size is the length of the sstable in bytes.
	Size uint64
	// Items counts its items, including those that record deletions.
	Items uint64
	// DamagedRanges counts the key ranges that it records as lost; see ErrDamaged.
	DamagedRanges uint64

	tombstones uint64       // how many of the items record deletions
	sum        blockdev.Sum // the checksum of the last block of the sstable
}

// blocks returns the space that the segment takes on the device.
func (s Segment) blocks() uint64 { return countBlocks(s.Extents) }

func countBlocks(extents []blockdev.Extent) (blocks uint64) {
	for _, e := range extents {
		blocks += e.Count
	}
	return blocks
}

func blocksFor(size uint64) uint64 { return (size + blockdev.PayloadSize - 1) / blockdev.PayloadSize }

func (s Segment) keys() keyRange { return keyRange{s.First, s.Last} }

// countItem adds an item, above all earlier ones, to the bounds and counts.
func countItem(s *Segment, key []byte, k kind) {
	if s.Items == 0 {
		s.First = bytes.Clone(key)
	}
	s.Last = append(s.Last[:0], key...)
	s.Items++
	if k == kindTombstone {
		s.tombstones++
	}
}

// countDamage adds a damaged range to the bounds and counts, after all items.
func countDamage(s *Segment, r keyRange) {
	if s.First != nil {
		r = r.cover(s.keys())
	}
	s.First, s.Last = r.first, r.last
	s.DamagedRanges++
}

// Append appends the encoding of s, which takes at most 916 bytes.
func (s Segment) Append(b []byte) []byte {
	b = appendUint64s(b, uint64(s.ID), s.Order, s.Size, s.Items, s.tombstones, s.DamagedRanges)
	b = append(b, s.sum[:]...)
	b = append(b, byte(s.Level))
	b = appendKey(appendKey(b, s.First), s.Last)
	b = append(b, byte(len(s.Extents)))
	for _, e := range s.Extents {
		b = appendUint64s(b, uint64(e.Start), e.Count)
	}
	return b
}

// ParseSegment decodes a record, and ignores any fields that a later version
// has added at the end. The result does not point into b.
func ParseSegment(b []byte) (Segment, error) {
	d := decoder{rest: b}
	s := Segment{
		ID: SegmentID(d.uint64()), Order: d.uint64(), Size: d.uint64(),
		Items: d.uint64(), tombstones: d.uint64(), DamagedRanges: d.uint64(),
		sum: blockdev.Sum(d.take(len(blockdev.Sum{}))), Level: d.uint8(),
	}
	keys := d.keyRange()
	s.First, s.Last = keys.first, keys.last
	s.Extents = make([]blockdev.Extent, d.uint8())
	for i := range s.Extents {
		s.Extents[i] = blockdev.Extent{Start: blockdev.BlockNo(d.uint64()), Count: d.uint64()}
	}
	if d.bad {
		return Segment{}, fmt.Errorf("record of segment %d: cut short, or its keys are malformed", s.ID)
	}
	if err := s.validate(); err != nil {
		return Segment{}, fmt.Errorf("record of segment %d: %w", s.ID, err)
	}
	return s, nil
}

func (s Segment) validate() error {
	switch {
	case s.Level > lastLevel:
		return fmt.Errorf("level %d is below the last", s.Level)
	case s.tombstones > s.Items:
		return errors.New("more tombstones than items")
	}
	return checkExtents(s.Extents, storedBlocks(s.Size))
}

func checkExtents(extents []blockdev.Extent, blocks uint64) error {
	if len(extents) == 0 || len(extents) > MaxExtents {
		return fmt.Errorf("%d extents, want 1 to %d", len(extents), MaxExtents)
	}
	for _, e := range extents {
		if e.Count > blocks || e.End() <= e.Start {
			return fmt.Errorf("impossible extent of %d blocks at %d", e.Count, e.Start)
		}
	}
	if got := countBlocks(extents); got != blocks {
		return fmt.Errorf("extents of %d blocks, want %d", got, blocks)
	}
	return nil
}

// locate returns the place of block i of the segment, and of the blocks that
// follow it in the same extent.
func (s Segment) locate(i uint64) blockdev.Extent {
	for _, e := range s.Extents {
		if i < e.Count {
			return blockdev.Extent{Start: e.Start + blockdev.BlockNo(i), Count: e.Count - i}
		}
		i -= e.Count
	}
	return blockdev.Extent{}
}

// transfer reads or writes buf, from block i of the segment on, with one call
// of io for each extent.
func (s Segment) transfer(io func([]byte, blockdev.BlockNo) error, buf []byte, i uint64) error {
	for len(buf) > 0 {
		e := s.locate(i)
		n := min(e.Count, uint64(len(buf)/blockdev.BlockSize))
		if n == 0 {
			return fmt.Errorf("%w: the record has no extent for block %d", blockdev.ErrMismatch, i)
		}
		if err := io(buf[:n*blockdev.BlockSize], e.Start); err != nil {
			return err
		}
		buf, i = buf[n*blockdev.BlockSize:], i+n
	}
	return nil
}

func (s Segment) header(vol blockdev.VolumeID, i uint64) blockdev.Header {
	return blockdev.Header{Volume: vol, Kind: blockdev.KindSegment, At: s.locate(i).Start, Version: uint64(s.ID)}
}
