package posix

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A resizing is what a truncate has done to a file's contents.
type resizing uint8

const (
	sameSize resizing = iota
	resized
	// resizedByCut leaves the bytes to a copy; see cut.go.
	resizedByCut
)

// truncate sets a file's size. It needs the file online only on a volume without FeatureCuts.
func (o op) truncate(in *inode, size uint64) (resizing, error) {
	if err := in.checkRegular(); err != nil {
		return sameSize, err
	}
	if size > format.MaxFileSize {
		return sameSize, syscall.EFBIG
	}
	if err := o.finishPending(in); err != nil {
		return sameSize, err
	}
	switch {
	case size == in.Size:
		return sameSize, o.freeTail(in)
	case size == 0:
		return resized, o.resize(in, size)
	case o.canCut(in):
		return resizedByCut, o.resize(in, size)
	}
	err := o.prepareChange(in)
	if _, inReserve := errors.AsType[noRoom](err); inReserve && o.canCutOnline(in) {
		return resizedByCut, o.resize(in, size)
	}
	if err != nil {
		return sameSize, err
	}
	if size < in.Size && size%blockSize != 0 {
		// What is appended next will overwrite bytes of the present version.
		if err := o.prepareOverwrite(in); err != nil {
			return sameSize, err
		}
	}
	return resized, o.resize(in, size)
}

// resize gives a file another size.
func (o op) resize(in *inode, size uint64) error {
	if size < in.Size {
		in.Intent.Tail = false // In the last commit, the new last block is not the tail.
		in.Size = size
		return o.freeTail(in)
	}
	if _, err := o.Seq(); err != nil {
		return err
	}
	if err := o.prepareTail(in); err != nil {
		return err
	}
	err := o.zeroTail(in)
	in.Size = size
	return err
}

// commitCutTail follows a cut that has made a file shorter, once the inode is stored.
// Whatever grows the file next will overwrite the rest of its last block. If a crash
// then undid the cut, the old version would be back with other bytes than its copy has.
func (o op) commitCutTail(in *inode) error {
	if in.Size%blockSize == 0 || in.OnlineBlocks == 0 {
		return nil
	}
	if err := cmp.Or(*o.failure, o.enforce()); err != nil {
		return err
	}
	// No caller can interrupt this, because the next operation would take the cut to be durable.
	o.Apply()
	return o.fs.node.Sync(o.fs.node.Context())
}

// freeTail frees one step's worth of the blocks past a file's end. While more
// are left, the file is flagged and is an orphan.
func (o op) freeTail(in *inode) error {
	if _, err := o.Seq(); err != nil {
		return err
	}
	m, err := o.mapping(in, blocksTo(in.Size), format.MaxFileBlocks)
	if err != nil {
		return err
	}
	m.punch()
	was, is := in.Flags&format.FlagTruncating != 0, m.end < format.MaxFileBlocks
	if was == is {
		return nil
	}
	in.Flags ^= format.FlagTruncating
	switch {
	case in.Nlink == 0: // an orphan in any case
	case is:
		o.Put(format.OrphanKey(in.ino), nil)
	default:
		o.Delete(format.OrphanKey(in.ino))
	}
	return nil
}

// finishPending takes one more step of whatever must be done before a file's
// extents or size change, and has the operation run again.
func (o op) finishPending(in *inode) error {
	if err := o.resolveIntent(in); err != nil {
		return err
	}
	return o.continueTruncate(in)
}

// continueTruncate takes one more step of an unfinished truncate, and has the operation run again.
func (o op) continueTruncate(in *inode) error {
	if in.Flags&format.FlagTruncating == 0 {
		return nil
	}
	if err := o.freeTail(in); err != nil {
		return err
	}
	o.store(in)
	return errAgain
}

// An Allocation is a call of fallocate(2).
type Allocation struct {
	Offset, Length uint64
	// Zero discards what the range holds. With NoBlocks, that punches a hole.
	Zero, NoBlocks bool
	KeepSize       bool
}

// Allocate reserves or zeroes a range of a file. A large one goes in steps.
func (fs *FS) Allocate(ctx context.Context, ino Ino, a Allocation) error {
	if a.Length == 0 {
		return syscall.EINVAL
	}
	if a.Length > format.MaxFileSize || a.Offset > format.MaxFileSize-a.Length {
		return syscall.EFBIG
	}
	end := a.Offset + a.Length
	if a.Zero {
		if err := fs.punch(ctx, ino, a.Offset, end); err != nil || a.NoBlocks {
			return err
		}
	}
	at := a.Offset / blockSize
	return fs.do(ctx, node.Adding, func(o op) error {
		in, err := o.loadToChange(ino, format.WriteData|onlyAdding)
		if err != nil {
			return err
		}
		if !a.KeepSize && end > in.Size {
			if err := o.prepareTail(in); err != nil {
				return err
			}
		}
		m, err := o.mapping(in, at, blocksTo(end))
		if err != nil {
			return err
		}
		if err := m.reserveHoles(); err != nil {
			return err
		}
		pieces, err := m.allocate(hole)
		if err != nil {
			return err
		}
		m.replace(pieces)
		if at = m.end; at < blocksTo(end) {
			o.store(in)
			return errAgain
		}
		return o.finishAllocation(in, end, a.KeepSize)
	})
}

func (o op) finishAllocation(in *inode, end uint64, keepSize bool) error {
	now := time.Now()
	if keepSize || end <= in.Size {
		in.Mtime = now
		return o.changed(in, now)
	}
	if err := o.zeroTail(in); err != nil {
		return err
	}
	in.Size = end
	return o.contentsChanged(in, now)
}

// punch frees the whole blocks of a range, and zeroes its ragged ends.
func (fs *FS) punch(ctx context.Context, ino Ino, from, to uint64) error {
	at, last := blocksTo(from), to/blockSize
	return fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.loadToChange(ino, format.WriteData|format.TruncateData)
		if err != nil {
			return err
		}
		if at == blocksTo(from) && (from%blockSize != 0 || to%blockSize != 0) {
			if err := o.zeroEnds(in, from, to); err != nil {
				return err
			}
		}
		if at < last {
			m, err := o.mapping(in, at, last)
			if err != nil {
				return err
			}
			m.punch()
			at = m.end
		}
		if err := o.contentsChanged(in, time.Now()); err != nil || at >= last {
			return err
		}
		return errAgain
	})
}

func (o op) zeroEnds(in *inode, from, to uint64) error {
	head := min(to, blocksTo(from)*blockSize)
	if err := o.zeroEnd(in, from, head); err != nil {
		return err
	}
	return o.zeroEnd(in, max(head, to&^(blockSize-1)), to)
}

// zeroEnd overwrites bytes that lie within one block.
func (o op) zeroEnd(in *inode, from, to uint64) error {
	if from >= to {
		return nil
	}
	m, err := o.mapping(in, from/blockSize, from/blockSize+1)
	if err != nil || !m.has(isWritten) {
		return err
	}
	if err := o.prepareInPlace(m, true); err != nil {
		return err
	}
	return o.zeroInBlock(in, from, to)
}
