package posix

import (
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// WriteOptions vary a write.
type WriteOptions struct {
	// Append writes at the end of the file, whatever the offset.
	Append bool
	// MeansAppend, if set, is asked whether Append was meant, if the offset is not the end of the file.
	MeansAppend func() bool
	// DropSetID is as in AttrChange, for a write by Caller.
	DropSetID bool
	Caller    Caller
	// WriteBack marks pages that the kernel dirtied under an exclusive read.
	// They may be written while that lock is being lost, and never extend the file.
	WriteBack bool
	// OpenedProtected says that those pages were mapped through a descriptor that was
	// opened while the file was append-only. The kernel should have refused that mapping.
	OpenedProtected bool
	// Reservation, if set, is the one under which those pages were read.
	Reservation *Reservation
}

// Written says what a write did.
type Written struct {
	Offset uint64
	N      int
	// ModeChanged is set if the write cleared a setuid or setgid bit.
	ModeChanged bool
	// Size and Version are the file's afterwards, as of Epoch.
	Size    uint64
	Version format.DataVersion
	Epoch   node.Epoch
}

// Write writes up to MaxIO bytes, all or none. It waits for an offline file to be staged.
func (fs *FS) Write(ctx context.Context, ino Ino, p []byte, offset uint64, opts WriteOptions) (w Written, err error) {
	kind, want := node.Adding, format.WriteData|onlyAdding
	if opts.WriteBack {
		kind, want = node.WritingBack, 0 // to refuse it would lose what a program has written
	}
	err = fs.do(ctx, kind, func(o op) error {
		in, err := o.loadToChange(ino, want)
		if err != nil {
			return err
		}
		w = Written{Offset: offset, N: min(len(p), MaxIO), Size: in.Size, Version: in.DataVersion, Epoch: o.Epoch()}
		if opts.Append || offset != in.Size && opts.MeansAppend != nil && opts.MeansAppend() {
			w.Offset = in.Size
		}
		if err := in.checkWriteAt(w.Offset, opts); err != nil {
			return err
		}
		data, mode := p[:w.N], in.Mode
		if opts.WriteBack {
			data = data[:min(uint64(w.N), in.Size-min(in.Size, offset))]
		}
		if len(data) == 0 {
			return nil
		}
		if w.Offset > format.MaxFileSize-uint64(len(data)) {
			return syscall.EFBIG
		}
		if opts.WriteBack {
			err = o.writeBack(in, data, w.Offset, opts.Reservation)
		} else {
			err = o.write(in, data, w.Offset)
		}
		if err != nil {
			return err
		}
		if !opts.WriteBack {
			if err := o.dropPrivileges(opts.Caller, in, opts.DropSetID); err != nil {
				return err
			}
		}
		err = o.contentsChanged(in, time.Now())
		w.ModeChanged, w.Size, w.Version = in.Mode != mode, in.Size, in.DataVersion
		return err
	})
	if err != nil {
		return Written{}, err
	}
	return w, nil
}

func (o op) write(in *inode, p []byte, offset uint64) error {
	m, err := o.mapping(in, offset/blockSize, blocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	if err := m.reserveHoles(); err != nil {
		return err
	}
	return o.writeMapped(m, p, offset)
}

// writeBack is write for pages whose quota and space were checked when they were read.
func (o op) writeBack(in *inode, p []byte, offset uint64, r *Reservation) error {
	o.Waive()
	m, err := o.mapping(in, offset/blockSize, blocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	if r != nil {
		o.DrawOn(&r.space)
	}
	err = o.writeMapped(m, p, offset)
	if err == nil && r != nil {
		r.written(offset, uint64(len(p)))
	}
	return err
}

func (o op) writeMapped(m *mapping, p []byte, offset uint64) error {
	in, end := m.in, offset+uint64(len(p))
	m, err := o.prepareWrite(m, offset)
	if err != nil {
		return err
	}
	before := m.pieces()
	newTail := end > in.Size && before[len(before)-1].State == hole
	pieces, err := m.allocate(hole)
	if err != nil {
		return err
	}
	if offset > in.Size {
		if err := o.zeroTail(in); err != nil {
			return err
		}
	}
	for i, e := range pieces {
		if err := o.writePiece(e, p, offset); err != nil {
			return err
		}
		pieces[i].State = format.Written
	}
	m.replace(pieces)
	in.Size = max(in.Size, end)
	if newTail {
		o.coverNewTail(in)
	}
	return nil
}

// prepareOverwrite commits a new version before bytes change in place, unless
// one has been committed that no one can have copied. Otherwise a crash could
// leave new bytes under the number of a version that has a copy.
func (o op) prepareOverwrite(in *inode) error {
	if o.Marked(in.ino) {
		return nil
	}
	if err := o.contentsChanged(in, time.Now()); err != nil {
		return err
	}
	return o.Checkpoint()
}

// writePiece writes the part of p, which is at offset in the file, that falls in one extent.
func (o op) writePiece(e format.Extent, p []byte, offset uint64) error {
	from, to := max(offset, e.Start*blockSize), min(offset+uint64(len(p)), e.End()*blockSize)
	for from < to {
		at, n := clip(e, from/blockSize, e.End()), (to-from)&^(blockSize-1)
		var err error
		if from%blockSize == 0 && n > 0 {
			err = o.WriteBlocks(p[from-offset:][:n], at.At)
		} else {
			n = min(to-from, blockSize-from%blockSize)
			err = o.patch(at, from%blockSize, p[from-offset:][:n])
		}
		if err != nil {
			return err
		}
		from += n
	}
	return nil
}

// patch changes a part of an extent's first block. The rest of an unwritten block becomes zeros.
func (o op) patch(e format.Extent, skip uint64, p []byte) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	block := (*buf)[:blockSize]
	if e.State != format.Written {
		clear(block)
	} else if err := o.ReadBlocks(block, e.At); err != nil {
		return err
	}
	copy(block[skip:], p)
	return o.WriteBlocks(block, e.At)
}

var zeros [blockSize]byte

// zeroInBlock clears bytes that lie within one block.
func (o op) zeroInBlock(in *inode, from, to uint64) error {
	if from >= to {
		return nil
	}
	m, err := o.mapping(in, from/blockSize, from/blockSize+1)
	if err != nil {
		return err
	}
	if e := m.pieces()[0]; e.State == format.Written {
		return o.patch(e, from%blockSize, zeros[:to-from])
	}
	return nil
}

// zeroTail must come before a file grows over the rest of its last block, which
// may hold bytes that were truncated away or never committed. It needs prepareTail.
func (o op) zeroTail(in *inode) error { return o.zeroInBlock(in, in.Size, blocksTo(in.Size)*blockSize) }
