// Package blockdev reads and writes a shared device in 4 KiB blocks.
//
// Other hosts use the same device and do not share this host's page cache, so
// all I/O is direct. A write is visible to them when it returns, and durable
// once a later Flush has returned.
//
// Metadata blocks identify themselves: Seal stamps a block with its volume,
// kind, location and version, and a BLAKE3 checksum. A reader states what it
// expects, and gets ErrMismatch for anything else. It cannot tell a damaged
// block from one that was freed and reused, so it retries from a newer root,
// and reports corruption only if that root holds the same reference.
package blockdev

import "unsafe"

// BlockSize is the unit of all device I/O, in bytes.
const BlockSize = 4096

// BlockNo is a position on a device, in blocks.
type BlockNo uint64

// Extent is a run of adjacent blocks.
type Extent struct {
	Start BlockNo
	Count uint64
}

// End returns the first block after the extent.
func (e Extent) End() BlockNo { return e.Start + BlockNo(e.Count) }

// Device is an array of blocks. It is safe for concurrent use. The length of
// every buffer must be a multiple of BlockSize.
type Device interface {
	// ReadAt fills p from the blocks that start at at.
	ReadAt(p []byte, at BlockNo) error
	// WriteAt writes p to the blocks that start at at.
	WriteAt(p []byte, at BlockNo) error
	// Flush makes durable every write that returned before it was called.
	Flush() error
	// Size returns the current size. Devices can grow.
	Size() (blocks uint64, err error)
	// Close releases the device without flushing it.
	Close() error
}

// Buffer returns zeroed memory that direct I/O can use without a copy.
func Buffer(blocks int) []byte {
	size := blocks * BlockSize
	// The runtime aligns these sizes in practice, but does not promise to.
	if b := make([]byte, size); misalignment(b) == 0 {
		return b
	}
	b := make([]byte, size+BlockSize)
	skip := (BlockSize - misalignment(b)) % BlockSize
	return b[skip : skip+size : skip+size]
}

func misalignment(b []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(b))) % BlockSize)
}
