// Package blockdev reads and writes, in 4 KiB blocks, a device that several hosts
// share. The device is a Linux block device or an image file.
//
// The hosts do not share a page cache, so all I/O is direct. A write is visible to the
// other hosts when it returns, and is durable once a later Flush has returned. After
// one Flush has failed, all later ones fail too, because the kernel may have dropped
// the writes that the first one covered.
//
// # Self-identifying blocks
//
// [Seal] stamps a block with its volume, kind, location and version, and with a BLAKE3
// checksum. A reader tells [Verify] which block it expects, and gets [ErrMismatch] for
// anything else: a torn write, a write that went to the wrong place or never happened,
// or a block that has since been reused.
//
// A reader cannot tell a damaged block from one that another host has freed and
// reused. It should therefore start again from the newest root of its data, and report
// corruption only if that root leads to the same block.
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

// Device is an array of blocks. It is safe for concurrent use. The length of every
// buffer must be a multiple of BlockSize. A buffer that does not come from [Buffer]
// may cost a copy.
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

// Buffer returns the given number of zeroed blocks, aligned so that direct I/O can use
// them without a copy.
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
