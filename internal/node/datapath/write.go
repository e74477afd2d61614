package datapath

import (
	"errors"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Write writes the part of p, which lies at an offset in a file, that falls in one of the file's extents. That
// part touches each of the extent's blocks. It returns the extent as it is to be stored: written, with its new checksums.
//
// Where p has only some of a block, the rest of a written block is verified and stays as it is, and the rest of
// an unwritten one becomes zeros. A written extent changes only at Submit. The caller holds the file's write lock.
func (o *Op) Write(p []byte, offset uint64, file File, e format.Extent) (format.Extent, error) {
	o.path.Memory.Forget(uint64(file.Ino)) // it has no more use for the old version

	var sums format.Checksums
	if o.path.checksums {
		sums = make(format.Checksums, 0, e.Count*format.ChecksumSize)
	}
	from, to := max(offset, e.Start*blockdev.BlockSize), min(offset+uint64(len(p)), e.End()*blockdev.BlockSize)
	for from < to {
		block, skip := from/blockdev.BlockSize, from%blockdev.BlockSize
		n := (to - from) &^ (blockdev.BlockSize - 1)
		var blocks []byte
		switch {
		case skip != 0 || n == 0:
			n = min(to-from, blockdev.BlockSize-skip)
			blocks = o.reserve(blockdev.BlockSize)
			if err := o.fillAround(blocks, file, e.Clip(block, block+1), from, from+n); err != nil {
				return e, err
			}
			copy(blocks[skip:], p[from-offset:][:n])
		case e.State == format.Written:
			blocks = o.reserve(n)
			copy(blocks, p[from-offset:])
		default:
			blocks = p[from-offset:][:n]
		}
		if err := o.put(blocks, e.At+blockdev.BlockNo(block-e.Start), e.State); err != nil {
			return e, err
		}
		// After the copy that put makes, the bytes are in the processor's cache, and this takes half the time.
		if o.path.checksums {
			sums = sums.Append(blocks)
		}
		from += n
	}
	e.State, e.Condition, e.Checksums = format.Written, format.Sound, sums
	return e, nil
}

// fillAround fills a buffer with what one block keeps when its bytes between two offsets are written.
// An unwritten block is never read, because it may still hold the bytes of another file.
func (o *Op) fillAround(block []byte, file File, e format.Extent, from, to uint64) error {
	replacesAll := from%blockdev.BlockSize == 0 && to >= file.Size
	if e.State != format.Written || replacesAll {
		clear(block)
		return nil
	}
	err := o.read(block, file, e, exact)
	format.ClearPastSize(block, e.Start, file.Size)
	return err
}

// put writes blocks of an extent that has some state, or if it is written, holds them for Submit.
func (o *Op) put(blocks []byte, at blockdev.BlockNo, state format.ExtentState) error {
	if state != format.Written {
		return o.writeBlocks(blocks, at)
	}
	o.held = append(o.held, heldWrite{blocks, at})
	return nil
}

// ClearTail zeroes the bytes past a file's size in its last block, which is the written extent e, at Submit.
// The checksum does not depend on those bytes, so a block that fails it stays as bad as it was.
func (o *Op) ClearTail(file File, e format.Extent) error {
	o.path.Memory.Forget(uint64(file.Ino))
	block := o.reserve(blockdev.BlockSize)
	if err := o.readToCarry(block, file, e); err != nil {
		return err
	}
	format.ClearPastSize(block, e.Start, file.Size)
	return o.put(block, e.At, format.Written)
}

// readToCarry reads blocks that will be written again under the checksums that they have, so that a mismatch can be left to their next reader.
func (o *Op) readToCarry(p []byte, file File, e format.Extent) error {
	err := o.read(p, file, e, exact)
	if IsMismatch(err) {
		return nil
	}
	return err
}

// IsMismatch reports whether err is that of a block which can be read, and fails its checksum.
func IsMismatch(err error) bool {
	bad, ok := errors.AsType[*BadBlockError](err)
	return ok && bad.Cause == nil
}

// Move copies a written extent to other blocks, and returns it as it is to be stored. It keeps its checksums,
// or gets some if it had none. The file's contents stay the same, so the memory tier may keep them.
func (o *Op) Move(file File, e format.Extent, to blockdev.BlockNo) (format.Extent, error) {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:e.Count*blockdev.BlockSize]
	if err := o.readToCarry(data, file, e); err != nil {
		return e, err
	}
	if o.path.checksums && len(e.Checksums) == 0 {
		format.ClearPastSize(data, e.Start, file.Size)
		e.Condition, e.Checksums = format.Sound, format.Checksums(nil).Append(data)
	}
	e.At, e.ExposedTo = to, 0
	return e, o.writeBlocks(data, to)
}

// A heldWrite is an overwrite that waits for its operation to succeed.
type heldWrite struct {
	blocks []byte
	at     blockdev.BlockNo
}

// reserve returns memory for whole blocks, which lasts until Submit or Abort.
func (o *Op) reserve(bytes uint64) []byte {
	if uint64(len(o.spare)) < bytes {
		buf := scratch.Get().(*[]byte)
		o.buffers, o.spare = append(o.buffers, buf), *buf
	}
	p := o.spare[:bytes:bytes]
	o.spare = o.spare[bytes:]
	return p
}

// Submit queues the operation's overwrites. It comes once nothing can keep their new checksums out
// of the open transaction. Were an operation to fail after it had changed a block, that would pass for damage.
func (o *Op) Submit() {
	for _, w := range o.held {
		_ = o.writeBlocks(w.blocks, w.at) // a failure shows again at the commit, which ends the node
	}
	o.release()
}

func (o *Op) release() {
	for _, buf := range o.buffers {
		scratch.Put(buf)
	}
	o.held, o.buffers, o.spare = nil, nil, nil
}
