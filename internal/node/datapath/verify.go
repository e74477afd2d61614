package datapath

import (
	"cmp"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A File is the file that an extent belongs to, as its reader or writer has it under its lock.
type File struct {
	format.Label
	// Size says which bytes of the last block count. For a write, it is the size before that.
	Size uint64
}

// A BadBlockError is a block of a file that has failed twice: by its checksum, or by a medium error.
type BadBlockError struct {
	Ino   format.Ino
	Block uint64
	// Cause is the medium error, or nil if the block could be read.
	Cause error
}

func (e *BadBlockError) Error() string {
	fault := "fails its checksum"
	if e.Cause != nil {
		fault = "cannot be read: " + e.Cause.Error()
	}
	return fmt.Sprintf("the block at byte %d of inode %d %s", e.Block*blockdev.BlockSize, e.Ino, fault)
}

// Unwrap returns the medium error, or else EIO.
func (e *BadBlockError) Unwrap() error { return cmp.Or(e.Cause, error(syscall.EIO)) }

// read fills p with the verified blocks of a written extent. Every read that no tier serves comes here or to verify.
func (o *Op) read(p []byte, file File, e format.Extent, mode readMode) error {
	err := o.readBlocks(p, e.At, mode)
	if err != nil && !blockdev.IsBadBlock(err) {
		return err
	}
	return o.verify(p, file, e, err == nil)
}

// verify checks the blocks of an extent in p, if it has been filled, and reads once more each that does not pass:
// the fault may have been on the way from the device. After a BadBlockError with no Cause, p has all the blocks.
func (o *Op) verify(p []byte, file File, e format.Extent, filled bool) (failure error) {
	if filled && len(e.Checksums) == 0 {
		return nil
	}
	for block := e.Start; block < e.End(); block++ {
		data := p[(block-e.Start)*blockdev.BlockSize:][:blockdev.BlockSize]
		if filled && e.Accepts(block, data, file.Size) {
			continue
		}
		err := o.readBlocks(data, e.At+blockdev.BlockNo(block-e.Start), exact)
		switch {
		case blockdev.IsBadBlock(err):
			return &BadBlockError{Ino: file.Ino, Block: block, Cause: err}
		case err != nil:
			return err
		case failure == nil && !e.Accepts(block, data, file.Size):
			failure = &BadBlockError{Ino: file.Ino, Block: block}
		}
	}
	return failure
}

// readUnlessFilled is an exact read of an extent, whose blocks a larger request may have put in p already.
func (o *Op) readUnlessFilled(p []byte, file File, e format.Extent, filled bool) error {
	if filled {
		return o.verify(p, file, e, true)
	}
	return o.read(p, file, e, exact)
}
