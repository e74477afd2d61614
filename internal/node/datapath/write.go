package datapath

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Write writes the part of p, which lies at an offset in a file, that falls in one of the file's
// extents. Where that is only some of a block, the rest of a written block stays as it is,
// and the rest of an unwritten one becomes zeros. The caller holds the file's write lock.
func (o *Op) Write(p []byte, offset uint64, ino format.Ino, e format.Extent) error {
	// The memory tier tells old data from new by the file's version, and an operation that fails
	// after an overwrite leaves the version as it was. The tier would then go on serving bytes
	// that the device no longer has. So the file leaves the tier before the first byte changes.
	o.path.Memory.Forget(uint64(ino))

	from, to := max(offset, e.Start*blockdev.BlockSize), min(offset+uint64(len(p)), e.End()*blockdev.BlockSize)
	for from < to {
		at, skip := e.At+blockdev.BlockNo(from/blockdev.BlockSize-e.Start), from%blockdev.BlockSize
		n := (to - from) &^ (blockdev.BlockSize - 1)
		var err error
		if skip == 0 && n > 0 {
			err = o.writeBlocks(p[from-offset:][:n], at)
		} else {
			n = min(to-from, blockdev.BlockSize-skip)
			err = o.writeInBlock(p[from-offset:][:n], at, skip, e.State)
		}
		if err != nil {
			return err
		}
		from += n
	}
	return nil
}

// writeInBlock changes some bytes of one block. An unwritten block is never read,
// because it may still hold the bytes of another file.
func (o *Op) writeInBlock(p []byte, at blockdev.BlockNo, skip uint64, state format.ExtentState) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	block := (*buf)[:blockdev.BlockSize]
	if state != format.Written {
		clear(block)
	} else if err := o.readBlocks(block, at, exact); err != nil {
		return err
	}
	copy(block[skip:], p)
	return o.writeBlocks(block, at)
}

// Move copies a file's blocks, from one on, to others. The file's contents stay the same, so the memory tier may keep them.
func (o *Op) Move(from blockdev.BlockNo, to blockdev.Extent) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:to.Count*blockdev.BlockSize]
	if err := o.readBlocks(data, from, exact); err != nil {
		return err
	}
	return o.writeBlocks(data, to.Start)
}
