package lsm

import (
	"context"
	"fmt"
	"sync"

	"github.com/cockroachdb/pebble/v2/objstorage"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// A segment of up to smallBlocks is read whole, and kept in memory.
	smallBlocks = 16
	// windowBlocks is the longest device read. It is the width of window.verified.
	windowBlocks = 64
	// minAhead is the first step of read-ahead, in blocks.
	minAhead = 4
)

func isSmall(seg *Segment) bool { return blocksFor(seg.Size) <= smallBlocks }

// file presents the payloads of a segment's blocks to Pebble as one sstable.
// It does not change once a table has been opened on it.
type file struct {
	dev  blockdev.Device
	vol  blockdev.VolumeID
	seg  Segment
	tail []byte // the end of the sstable; all of it, for an intact small segment
}

// loadTail reads the end of the sstable, and so checks the sum in the record.
// A small segment is read whole, unless it is damaged and has to be read in pieces.
func (f *file) loadTail() error {
	if f.tail != nil {
		return nil
	}
	if isSmall(&f.seg) && f.loadFrom(0) == nil {
		return nil
	}
	return f.loadFrom((f.Size() - 1) / blockdev.PayloadSize * blockdev.PayloadSize)
}

func (f *file) loadFrom(offset int64) error {
	tail := make([]byte, f.Size()-offset)
	err := f.ReadAt(context.Background(), tail, offset)
	if err == nil {
		f.tail = tail
	}
	return err
}

func (f *file) Size() int64  { return int64(f.seg.Size) }
func (f *file) Close() error { return nil }

func (f *file) ReadAt(ctx context.Context, p []byte, offset int64) error {
	w := window{file: f, next: -1}
	defer w.release()
	return w.ReadAt(ctx, p, offset)
}

func (f *file) NewReadHandle(objstorage.ReadBeforeSize) objstorage.ReadHandle {
	if int64(len(f.tail)) == f.Size() {
		return memoryHandle{f}
	}
	return &window{file: f, next: -1}
}

// memoryHandle reads a file that is all in memory, and costs no allocation.
type memoryHandle struct{ *file }

func (memoryHandle) SetupForCompaction()                          {}
func (memoryHandle) RecordCacheHit(context.Context, int64, int64) {}

// window is one reader's view of a file. It reads further ahead the longer the
// reader goes on in order. It verifies a block only when the block is needed,
// so damage costs no more than the keys that it hit.
type window struct {
	file         *file
	buf          *windowBuffer
	first, count uint64 // the blocks in buf
	verified     uint64 // a bit for each of them
	next         int64  // where a read in order would start
	ahead        uint64 // blocks
}

type windowBuffer [windowBlocks * blockdev.BlockSize]byte

var windowBuffers = sync.Pool{New: func() any { return (*windowBuffer)(blockdev.Buffer(windowBlocks)) }}

func (w *window) ReadAt(_ context.Context, p []byte, offset int64) error {
	f, end := w.file, offset+int64(len(p))
	if offset < 0 || end < offset || end > f.Size() {
		return fmt.Errorf("%w: read of %d bytes at %d is outside the table", blockdev.ErrMismatch, len(p), offset)
	}
	if offset != w.next {
		w.ahead = 0
	} else if w.ahead == 0 {
		w.ahead = minAhead
	}
	w.next = end
	for tailStart := f.Size() - int64(len(f.tail)); len(p) > 0; {
		if offset >= tailStart {
			copy(p, f.tail[offset-tailStart:])
			break
		}
		payload, err := w.payload(uint64(offset)/blockdev.PayloadSize, blocksFor(uint64(end)))
		if err != nil {
			return err
		}
		n := copy(p, payload[offset%blockdev.PayloadSize:])
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}

// payload returns the contents of block i, for a caller that needs the blocks up to end.
func (w *window) payload(i, end uint64) ([]byte, error) {
	read := i-w.first < w.count || w.fill(i, end+w.ahead) == nil
	slot := i - w.first
	block := w.buf[slot*blockdev.BlockSize:][:blockdev.BlockSize]
	if w.verified&(1<<slot) == 0 && (!read || w.file.verify(block, i) != nil) {
		if err := w.file.readOrRebuild(block, i); err != nil {
			return nil, err
		}
	}
	w.count, w.verified = max(w.count, 1), w.verified|1<<slot
	return blockdev.Payload(block), nil
}

func (w *window) fill(first, end uint64) error {
	if w.buf == nil {
		w.buf, _ = windowBuffers.Get().(*windowBuffer)
	}
	seg := &w.file.seg
	count := min(end, blocksFor(seg.Size), first+windowBlocks) - first
	w.first, w.count, w.verified = first, 0, 0
	w.ahead = min(2*w.ahead, windowBlocks)
	if err := seg.transfer(w.file.dev.ReadAt, w.buf[:count*blockdev.BlockSize], first); err != nil {
		return err
	}
	w.count = count
	return nil
}

// SetupForCompaction does nothing: read-ahead reaches its limit in a few reads.
func (w *window) SetupForCompaction() {}

func (w *window) RecordCacheHit(_ context.Context, offset, size int64) { w.next = offset + size }

func (w *window) Close() error {
	w.release()
	return nil
}

func (w *window) release() {
	if w.buf != nil {
		windowBuffers.Put(w.buf)
		w.buf, w.count = nil, 0
	}
}
