package filedata

import (
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/volume/format"
)

func Write(o inode.Op, in *inode.Inode, p []byte, offset uint64) error {
	m, err := Map(o, in, offset/blockdev.BlockSize, inode.BlocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	if err := m.ReserveHoles(); err != nil {
		return err
	}
	return writeMapped(o, m, p, offset)
}

// WriteBack is write for pages whose quota and space were checked when they were read.
func WriteBack(o inode.Op, in *inode.Inode, p []byte, offset uint64, r *Reservation) error {
	o.Quota.Exempt()
	m, err := Map(o, in, offset/blockdev.BlockSize, inode.BlocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	if r != nil {
		o.Space.UseSetAside(&r.space)
	}
	err = writeMapped(o, m, p, offset)
	if err == nil && r != nil {
		r.written(offset, uint64(len(p)))
	}
	return err
}

func writeMapped(o inode.Op, m *Mapping, p []byte, offset uint64) error {
	in, end := m.File, offset+uint64(len(p))
	m, err := prepareWrite(o, m, offset)
	if err != nil {
		return err
	}
	before := m.Extents()
	newTail := end > in.Size && before[len(before)-1].State == Hole
	pieces, err := m.Allocate(Hole)
	if err != nil {
		return err
	}
	if offset > in.Size {
		if err := ZeroTail(o, in); err != nil {
			return err
		}
	}
	for i, e := range pieces {
		if err := writePiece(o, e, p, offset); err != nil {
			return err
		}
		pieces[i].State = format.Written
	}
	m.Replace(pieces)
	in.Size = max(in.Size, end)
	if newTail {
		coverNewTail(o, in)
	}
	return nil
}

// WriteNew writes up to MaxIO bytes, from the start of a block, where a file is known to have a hole.
func WriteNew(o inode.Op, in *inode.Inode, p []byte, offset uint64) error {
	m := &Mapping{Op: o, File: in, start: offset / blockdev.BlockSize, End: inode.BlocksTo(offset + uint64(len(p)))}
	pieces, err := m.Allocate(Hole)
	if err != nil {
		return err
	}
	for i, e := range pieces {
		if err := writePiece(o, e, p, offset); err != nil {
			return err
		}
		pieces[i].State = format.Written
	}
	m.Replace(pieces)
	return nil
}

// prepareOverwrite commits a new version before bytes change in place, unless
// one has been committed that no one can have copied. Otherwise a crash could
// leave new bytes under the number of a version that has a copy.
func prepareOverwrite(o inode.Op, in *inode.Inode) error {
	if o.VersionUnseen(in.Ino) {
		return nil
	}
	if err := o.SaveNewContents(in, time.Now()); err != nil {
		return err
	}
	return o.Checkpoint()
}

// writePiece writes the part of p, which is at offset in the file, that falls in one extent.
func writePiece(o inode.Op, e format.Extent, p []byte, offset uint64) error {
	from, to := max(offset, e.Start*blockdev.BlockSize), min(offset+uint64(len(p)), e.End()*blockdev.BlockSize)
	for from < to {
		at, n := clip(e, from/blockdev.BlockSize, e.End()), (to-from)&^(blockdev.BlockSize-1)
		var err error
		if from%blockdev.BlockSize == 0 && n > 0 {
			err = o.WriteBlocks(p[from-offset:][:n], at.At)
		} else {
			n = min(to-from, blockdev.BlockSize-from%blockdev.BlockSize)
			err = patch(o, at, from%blockdev.BlockSize, p[from-offset:][:n])
		}
		if err != nil {
			return err
		}
		from += n
	}
	return nil
}

// patch changes a part of an extent's first block. The rest of an unwritten block becomes zeros.
func patch(o inode.Op, e format.Extent, skip uint64, p []byte) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	block := (*buf)[:blockdev.BlockSize]
	if e.State != format.Written {
		clear(block)
	} else if err := o.Data.Read(block, e.At, datapath.Exact); err != nil {
		return err
	}
	copy(block[skip:], p)
	return o.WriteBlocks(block, e.At)
}

var zeros [blockdev.BlockSize]byte

// zeroInBlock clears bytes that lie within one block.
func zeroInBlock(o inode.Op, in *inode.Inode, from, to uint64) error {
	if from >= to {
		return nil
	}
	m, err := Map(o, in, from/blockdev.BlockSize, from/blockdev.BlockSize+1)
	if err != nil {
		return err
	}
	if e := m.Extents()[0]; e.State == format.Written {
		return patch(o, e, from%blockdev.BlockSize, zeros[:to-from])
	}
	return nil
}

// ZeroTail must come before a file grows over the rest of its last block, which
// may hold bytes that were truncated away or never committed. It needs PrepareTail.
func ZeroTail(o inode.Op, in *inode.Inode) error {
	return zeroInBlock(o, in, in.Size, inode.BlocksTo(in.Size)*blockdev.BlockSize)
}

// PrepareChange comes before a change that leaves a file with no copy of its contents.
func PrepareChange(o inode.Op, in *inode.Inode) error {
	if err := RequireOnline(o, in); err != nil {
		return err
	}
	if err := o.PrepareToKeepOnline(in); err != nil {
		return err
	}
	_, err := o.Seq()
	return err
}

// RequireOnline finishes what is pending on a file, and has all of it staged.
func RequireOnline(o inode.Op, in *inode.Inode) error {
	if err := FinishPending(o, in); err != nil {
		return err
	}
	if in.OfflineBlocks > 0 {
		return in.NeedWhole()
	}
	return nil
}
