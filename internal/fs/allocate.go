package fs

import (
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An Allocation is a call of fallocate(2).
type Allocation struct {
	Offset, Length uint64
	// Zero discards what the range holds. With NoBlocks, that punches a hole.
	Zero, NoBlocks bool
	KeepSize       bool
}

// Allocate reserves or zeroes a range of a file. A large one goes in steps.
func (s Session) Allocate(ctx context.Context, ino format.Ino, a Allocation) error {
	if a.Length == 0 {
		return syscall.EINVAL
	}
	if a.Length > format.MaxFileSize || a.Offset > format.MaxFileSize-a.Length {
		return syscall.EFBIG
	}
	defer s.invalidate(ino)
	end := a.Offset + a.Length
	if a.Zero {
		if err := s.punchRange(ctx, ino, a.Offset, end); err != nil || a.NoBlocks {
			return err
		}
	}
	at := a.Offset / blockdev.BlockSize
	return s.store.DoAs(ctx, s.actor, node.Adding, func(o inode.Op) error {
		in, err := loadToChange(o, ino, format.WriteData|inode.OnlyAdding)
		if err != nil {
			return err
		}
		if !a.KeepSize && end > in.Size {
			if err := filedata.PrepareTail(o, in); err != nil {
				return err
			}
		}
		at, err = filedata.Preallocate(o, in, at, inode.BlocksTo(end))
		if err != nil {
			return err
		}
		if at < inode.BlocksTo(end) {
			o.Save(in)
			return inode.ErrAgain
		}
		return finishAllocation(o, in, end, a.KeepSize)
	})
}

func finishAllocation(o inode.Op, in *inode.Inode, end uint64, keepSize bool) error {
	now := time.Now()
	if keepSize || end <= in.Size {
		in.Mtime = now
		return o.SaveChanged(in, now)
	}
	if err := filedata.ZeroTail(o, in); err != nil {
		return err
	}
	in.Size = end
	return o.SaveNewContents(in, now)
}

// punchRange frees the whole blocks of a range, and zeroes its ragged ends.
func (s Session) punchRange(ctx context.Context, ino format.Ino, from, to uint64) error {
	at, last := inode.BlocksTo(from), to/blockdev.BlockSize
	return s.store.DoAs(ctx, s.actor, node.Removing, func(o inode.Op) error {
		in, err := loadToChange(o, ino, format.WriteData|format.TruncateData)
		if err != nil {
			return err
		}
		if at == inode.BlocksTo(from) && (from%blockdev.BlockSize != 0 || to%blockdev.BlockSize != 0) {
			if err := filedata.ZeroEnds(o, in, from, to); err != nil {
				return err
			}
		}
		if at < last {
			at, err = filedata.PunchHole(o, in, at, last)
			if err != nil {
				return err
			}
		}
		if err := o.SaveNewContents(in, time.Now()); err != nil || at >= last {
			return err
		}
		return inode.ErrAgain
	})
}
