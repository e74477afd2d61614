package lsm

import (
	"bytes"
	"context"
	"fmt"

	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/scout-archive/scout/blockdev"
)

// Verify reads a segment's sstable from the device, and checks its items against
// each other and against the record. If all is well except that the segment
// records a damaged range, the error wraps ErrDamaged. Like any read, it passes
// over a bad block that can be rebuilt; BadBlocks finds those.
func (s *Store) Verify(seg Segment) error {
	if err := seg.validate(); err != nil {
		return segmentError(seg.ID, err)
	}
	f := s.newFile(&seg, nil)
	if err := f.verifyBlocks(); err != nil {
		return segmentError(seg.ID, err)
	}
	t, err := openTable(f, readerOptions)
	if err != nil {
		return err
	}
	if err := t.verifyItems(); err != nil {
		return segmentError(seg.ID, err)
	}
	if len(t.damage) > 0 {
		return fmt.Errorf("segment %d, damaged range 1 of %d: %w", seg.ID, len(t.damage), t.damage[0].lostError())
	}
	return nil
}

func (f *file) verifyBlocks() error {
	w := window{file: f}
	defer w.release()
	blocks := blocksFor(f.seg.Size)
	for i := range blocks {
		if _, err := w.payload(i, blocks); err != nil {
			return err
		}
	}
	return nil
}

func (t *table) verifyItems() error {
	got, err := t.describe()
	if err != nil {
		return err
	}
	want := t.file.seg
	if !bytes.Equal(got.First, want.First) || !bytes.Equal(got.Last, want.Last) {
		return fmt.Errorf("%w: holds keys %x to %x, but its record says %x to %x",
			blockdev.ErrMismatch, got.First, got.Last, want.First, want.Last)
	}
	if got.Items != want.Items || got.tombstones != want.tombstones || got.DamagedRanges != want.DamagedRanges {
		return fmt.Errorf("%w: holds %d items, %d tombstones and %d damaged ranges, but its record says %d, %d and %d",
			blockdev.ErrMismatch, got.Items, got.tombstones, got.DamagedRanges, want.Items, want.tombstones, want.DamagedRanges)
	}
	return nil
}

// describe works out the bounds and counts of a table from its contents.
func (t *table) describe() (Segment, error) {
	var seg Segment
	if err := t.loadDamage(); err != nil {
		return seg, err
	}
	it, err := t.reader.NewPointIter(context.Background(), sstable.IterOptions{})
	if err != nil {
		return seg, err
	}
	for kv := it.First(); kv != nil; kv = it.Next() {
		if !less(seg.Last, kv.K.UserKey) {
			_ = it.Close() // The disorder is the error to report.
			return seg, fmt.Errorf("%w: the key after %x is out of order", blockdev.ErrMismatch, seg.Last)
		}
		countItem(&seg, kv.K.UserKey, kv.Kind())
	}
	for _, r := range t.damage {
		countDamage(&seg, r)
	}
	return seg, it.Close()
}
