package lsm

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/scout-archive/scout/blockdev"
)

// Item is a value to store under a key, or, if Deleted is set, the deletion of that
// key. A key has 1 to 32 bytes, and a value up to MaxValue.
type Item struct {
	Key, Value []byte
	Deleted    bool
}

// An Allocator supplies new segments with ids and blocks.
type Allocator interface {
	// NewID returns an id that the volume has never used.
	NewID() (SegmentID, error)
	// Alloc returns exactly that many blocks, in at most MaxExtents pieces.
	Alloc(blocks uint64) ([]blockdev.Extent, error)
	// Free takes back the result of an Alloc after a failure.
	Free([]blockdev.Extent)
}

const (
	// About what an sstable adds to its keys and values: for each item, and once.
	itemOverhead  = 8
	tableOverhead = 2048

	// writeBlocks is the longest device write.
	writeBlocks = 256
)

// Write stores items, which are sorted and unique, as one level 0 segment. It is
// durable only after the caller has flushed the device. The caller sets its Order
// before adding it to a Version.
func (s *Store) Write(items []Item, alloc Allocator) (Segment, error) {
	size, err := checkItems(items)
	if err != nil {
		return Segment{}, fmt.Errorf("write segment: %w", err)
	}
	b := newBuilder(max(s.opts.blockBytes, defaultBlockBytes), size/2)
	for _, item := range items {
		if item.Deleted {
			b.add(item.Key, nil, kindTombstone)
		} else {
			b.add(item.Key, item.Value, kindLive)
		}
	}
	return s.writeSegment(b, alloc)
}

func checkItems(items []Item) (size int, err error) {
	if len(items) == 0 {
		return 0, errors.New("no items")
	}
	for i, item := range items {
		switch {
		case len(item.Key) == 0 || len(item.Key) > maxKeyLen:
			return 0, fmt.Errorf("key %x: length is not 1 to %d bytes", item.Key, maxKeyLen)
		case len(item.Value) > MaxValue:
			return 0, fmt.Errorf("key %x: value of %d bytes is over the limit of %d", item.Key, len(item.Value), MaxValue)
		case i > 0 && !less(items[i-1].Key, item.Key):
			return 0, fmt.Errorf("key %x: repeated or out of order", item.Key)
		}
		size += len(item.Key) + len(item.Value)
	}
	return size, nil
}

// builder makes an sstable in memory. It must be finished, even after a
// failure, because Pebble's writer runs a goroutine.
type builder struct {
	w    *sstable.Writer
	out  sink
	seg  Segment
	size int // before compression
	err  error
}

type sink struct{ data []byte }

func (s *sink) Write(p []byte) error {
	s.data = append(s.data, p...)
	return nil
}

func (*sink) Finish() error { return nil }
func (*sink) Abort()        {}

func newBuilder(blockBytes, sizeHint int) *builder {
	b := &builder{out: sink{make([]byte, 0, sizeHint+tableOverhead)}}
	b.w = sstable.NewWriter(&b.out, writerOptions(blockBytes))
	return b
}

func itemSize(key, val []byte) int { return len(key) + len(val) + itemOverhead }

func (b *builder) add(key, val []byte, k kind) {
	if b.err != nil {
		return
	}
	b.err = b.w.Raw().Add(pebble.MakeInternalKey(key, 0, k), val, false)
	countItem(&b.seg, key, k)
	b.size += itemSize(key, val)
}

// addDamage records a damaged range. Ranges come in order, after the last item.
func (b *builder) addDamage(r keyRange) {
	b.err = cmp.Or(b.err, b.w.DeleteRange(r.first, successor(r.last)))
	countDamage(&b.seg, r)
}

func (b *builder) finish() error { return cmp.Or(b.err, b.w.Close()) }

// writeSegment finishes a table and writes it to new blocks.
func (s *Store) writeSegment(b *builder, alloc Allocator) (Segment, error) {
	err := b.finish()
	if err != nil {
		return Segment{}, fmt.Errorf("build segment: %w", err)
	}
	seg, data := b.seg, b.out.data
	seg.Size = uint64(len(data))
	seg.ID, err = alloc.NewID()
	if err != nil {
		return Segment{}, fmt.Errorf("number a segment: %w", err)
	}
	seg.Extents, err = alloc.Alloc(storedBlocks(seg.Size))
	if err != nil {
		return Segment{}, fmt.Errorf("allocate %d blocks for a segment: %w", storedBlocks(seg.Size), err)
	}
	seg.sum, err = s.writeTable(seg, data)
	if err != nil {
		alloc.Free(seg.Extents)
		return Segment{}, fmt.Errorf("write segment %d: %w", seg.ID, err)
	}
	if isSmall(&seg) { // Its writer is likely to read or merge it soon.
		f := s.newFile(&seg, nil)
		f.tail = bytes.Clone(data)
		s.small.Add(tableKey{seg.ID, seg.sum}, &table{file: f})
	}
	return seg, nil
}

// writeTable seals data and its parity into the blocks of seg, and returns the checksum for its record.
func (s *Store) writeTable(seg Segment, data []byte) (sum blockdev.Sum, err error) {
	blocks, groups := storedBlocks(seg.Size), parityBlocks(seg.Size)
	if err := checkExtents(seg.Extents, blocks); err != nil {
		return sum, err
	}
	buf, parity := blockdev.Buffer(int(min(blocks, writeBlocks))), make([][blockdev.PayloadSize]byte, groups)
	for i := range blocks {
		slot := i % writeBlocks
		block, group := buf[slot*blockdev.BlockSize:][:blockdev.BlockSize], parity[i%groups][:]
		payload := blockdev.Payload(block)
		if len(data) > 0 {
			n := copy(payload, data)
			clear(payload[n:])
			subtle.XORBytes(group, group, payload)
			data, sum = data[n:], blockdev.Seal(block, seg.header(s.vol, i))
		} else {
			copy(payload, group)
			blockdev.Seal(block, seg.header(s.vol, i))
		}
		if slot+1 == writeBlocks || i+1 == blocks {
			if err := seg.transfer(s.dev.WriteAt, buf[:(slot+1)*blockdev.BlockSize], i-slot); err != nil {
				return sum, err
			}
		}
	}
	return sum, nil
}
