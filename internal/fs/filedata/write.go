package filedata

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Write writes up to MaxIO bytes to a file that has been through PrepareChange, and
// grows it if need be. The caller then gives it a new version with SaveNewContents.
func Write(o inode.Op, in *inode.Inode, p []byte, offset uint64) error {
	m, err := readMapping(o, in, offset/blockdev.BlockSize, inode.BlocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	if err := m.reserveHoles(); err != nil {
		return err
	}
	return m.prepareAndWrite(p, offset)
}

// WriteBack is Write for pages whose quota and space were checked when they were read.
func WriteBack(o inode.Op, in *inode.Inode, p []byte, offset uint64, r *Reservation) error {
	o.Quota.Exempt()
	m, err := readMapping(o, in, offset/blockdev.BlockSize, inode.BlocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	if r != nil {
		o.Space.UseSetAside(&r.space)
	}
	err = m.prepareAndWrite(p, offset)
	if err == nil && r != nil {
		r.written(offset, uint64(len(p)))
	}
	return err
}

// WriteNew writes up to MaxIO bytes, from the start of a block and within the size of a file
// that this operation has made. No commit has such a file, so it needs no intent.
func WriteNew(o inode.Op, in *inode.Inode, p []byte, offset uint64) error {
	m := &mapping{op: o, file: in, start: offset / blockdev.BlockSize, end: inode.BlocksTo(offset + uint64(len(p)))}
	_, err := m.write(p, offset, hole)
	return err
}

// prepareAndWrite is write for a range in which the file may have blocks, and so needs an intent and a new version first.
func (m *mapping) prepareAndWrite(p []byte, offset uint64) error {
	if err := healBeforeChange(m.op, m.file, offset, offset+uint64(len(p))); err != nil {
		return err
	}
	m, err := prepareWrite(m.op, m, offset)
	if err != nil {
		return err
	}
	_, err = m.write(p, offset, hole)
	return err
}

// write is the one loop that allocates blocks and writes them. It puts p, which covers the
// mapping's range from an offset on, into the file. It returns how much of the
// file's earlier size lies in the blocks that it has written.
//
// The extents in the state vacant get new blocks. That is hole for new contents, which also go
// to the blocks that the file has. It is Offline for staging, which leaves all others alone.
func (m *mapping) write(p []byte, offset uint64, vacant format.ExtentState) (written uint64, err error) {
	o, in, end := m.op, m.file, offset+uint64(len(p))
	before := m.extents()
	newTail := end > in.Size && before[len(before)-1].State == hole

	// All space is taken before any byte is written, so a write that finds no room has changed none.
	after, err := m.allocate(before, vacant)
	if err != nil {
		return 0, err
	}
	if offset > in.Size {
		if err := ZeroTail(o, in); err != nil {
			return 0, err
		}
	}
	for i, e := range after {
		for before[0].End() <= e.Start {
			before = before[1:]
		}
		if vacant == format.Offline && before[0].State != format.Offline {
			continue
		}
		after[i], err = o.Data.Write(p, offset, dataFile(in), e)
		if err != nil {
			return 0, m.needRepairOfBlock(err)
		}
		written += bytesOf(in, e)
	}

	// The extents are stored after their data has been queued, and a commit waits for
	// that queue. Otherwise a crash could leave the file showing another file's old blocks.
	m.replace(after)
	in.Size = max(in.Size, end)
	if newTail {
		coverNewTail(o, in)
	}
	return written, nil
}

var zeros [blockdev.BlockSize]byte

// ZeroTail must come before a file grows over the rest of its last block, which
// may hold bytes that were truncated away or never committed. It needs PrepareTail.
func ZeroTail(o inode.Op, in *inode.Inode) error {
	if in.Size%blockdev.BlockSize == 0 {
		return nil
	}
	m, err := readMapping(o, in, in.Size/blockdev.BlockSize, inode.BlocksTo(in.Size))
	if err != nil || !m.has(isWritten) {
		return err
	}
	return m.needRepairFor(o.Data.ClearTail(dataFile(in), m.extents()[0]))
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

// RequireOnline finishes what is pending on a file, and has all of it staged. It comes before any change of contents.
func RequireOnline(o inode.Op, in *inode.Inode) error {
	if err := inode.CheckNotFrozen(o, in); err != nil {
		return err
	}
	if err := FinishPending(o, in); err != nil {
		return err
	}
	if in.OfflineBlocks > 0 {
		return in.NeedWhole()
	}
	return nil
}
