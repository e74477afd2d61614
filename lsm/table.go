package lsm

import (
	"bytes"
	"context"
	"fmt"
	"math"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"

	"github.com/scout-archive/scout/blockdev"
)

// kind says what an item in a table means.
type kind = pebble.InternalKeyKind

const (
	kindLive      = pebble.InternalKeyKindSet
	kindTombstone = pebble.InternalKeyKindDelete
	// A suspect item is older than a damaged range that covers it. Reads never return
	// it, since a lost item may have replaced it.
	kindSuspect = pebble.InternalKeyKindMerge
)

var (
	filterPolicy = bloom.FilterPolicy(10)
	keySchema    = colblk.DefaultKeySchema(sstable.DefaultComparer, 16)

	readerOptions = sstable.ReaderOptions{
		KeySchemas: sstable.MakeKeySchemas(&keySchema),
		Filters:    map[string]sstable.FilterPolicy{filterPolicy.Name(): filterPolicy},
	}
)

// writerOptions spells out every setting that is part of the disk format, so that a
// change of Pebble's defaults cannot alter it.
func writerOptions(blockBytes int) sstable.WriterOptions {
	return sstable.WriterOptions{
		TableFormat:        sstable.TableFormatPebblev7,
		KeySchema:          &keySchema,
		FilterPolicy:       filterPolicy,
		Compression:        sstable.SnappyCompression,
		BlockSize:          blockBytes,
		IndexBlockSize:     math.MaxInt32, // One index block: segments are small.
		DisableValueBlocks: true,
	}
}

// table is an open segment. It is immutable and holds nothing that needs closing.
type table struct {
	file   *file
	reader *sstable.Reader // nil if this host wrote it and has not yet read it
	damage []keyRange
}

func openTable(f *file, o sstable.ReaderOptions) (*table, error) {
	t := &table{file: f}
	err := f.loadTail()
	if err == nil {
		t.reader, err = sstable.NewReader(context.Background(), f, o)
	}
	if err == nil && f.seg.DamagedRanges > 0 {
		err = t.loadDamage()
	}
	if err != nil {
		return nil, segmentError(f.seg.ID, err)
	}
	return t, nil
}

// loadDamage reads the damaged ranges, which are stored as range deletions.
func (t *table) loadDamage() error {
	it, err := t.reader.NewRawRangeDelIter(context.Background(), sstable.NoFragmentTransforms, sstable.NoReadEnv)
	if err != nil || it == nil {
		return err
	}
	defer it.Close()
	t.damage = nil
	s, err := it.First()
	for ; s != nil; s, err = it.Next() {
		t.damage = append(t.damage, keyRange{bytes.Clone(s.Start), predecessor(bytes.Clone(s.End))})
	}
	return err
}

// segmentError names the segment in err, and makes Pebble's own findings look
// like any other bad block.
func segmentError(id SegmentID, err error) error {
	switch {
	case err == nil:
		return nil
	case pebble.IsCorruptionError(err):
		return fmt.Errorf("segment %d: %w: %w", id, blockdev.ErrMismatch, err)
	default:
		return fmt.Errorf("segment %d: %w", id, err)
	}
}

// get returns a copy of the item under key.
func (t *table) get(key []byte) (val []byte, k kind, ok bool, err error) {
	it, err := t.reader.NewPointIter(context.Background(), sstable.IterOptions{
		FilterBlockSizeLimit: sstable.AlwaysUseFilterBlock,
	})
	if err != nil {
		return nil, 0, false, segmentError(t.file.seg.ID, err)
	}
	if kv := it.SeekPrefixGE(key, key, 0); kv != nil && bytes.Equal(kv.K.UserKey, key) {
		val, k, ok = append([]byte{}, kv.InPlaceValue()...), kv.Kind(), true
	}
	return val, k, ok, segmentError(t.file.seg.ID, it.Close())
}
