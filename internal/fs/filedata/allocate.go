package filedata

import (
	"errors"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Preallocate takes one step in giving unwritten blocks to the holes from one
// block up to another, and returns where to go on. The caller stores the inode.
func Preallocate(o inode.Op, in *inode.Inode, start, end uint64) (next uint64, err error) {
	m, err := readMapping(o, in, start, end)
	if err != nil {
		return start, err
	}
	if err := m.reserveHoles(); err != nil {
		return start, err
	}
	extents, err := m.allocate(m.extents(), hole)
	if err != nil {
		return start, err
	}
	m.replace(extents)
	return m.end, nil
}

// PunchHole takes one step in freeing the blocks from one up to another, and returns where to go on. The caller stores the inode.
func PunchHole(o inode.Op, in *inode.Inode, start, end uint64) (next uint64, err error) {
	m, err := readMapping(o, in, start, end)
	if err != nil {
		return start, err
	}
	for _, e := range m.extents() {
		freeBlocks(o, in, e)
	}
	m.replace(nil)
	return m.end, nil
}

// allocate returns the mapping's extents, with new Unwritten blocks in place of
// those in the given state. If one step is not enough, it shortens the mapping.
func (m *mapping) allocate(extents []format.Extent, state format.ExtentState) ([]format.Extent, error) {
	hint := pool.Hint{Blocks: m.file.OnlineBlocks}
	if len(m.stored) > 0 && m.stored[0].Start < m.start && m.stored[0].State != format.Offline {
		hint.After = m.stored[0].Clip(0, m.start).Blocks().End()
	}
	staging := state == format.Offline
	borrowing := staging && m.op.MayBorrow(m.file)
	allocate := m.op.Space.Allocate
	if borrowing {
		allocate = m.op.Space.AllocateOrBorrow
	}
	var out []format.Extent
	for _, p := range extents {
		for p.State == state && p.Count > 0 {
			if len(out) >= inode.StepItems {
				m.end = p.Start
				return out, nil
			}
			got, err := allocate(p.Count, hint)
			if errors.Is(err, syscall.ENOSPC) {
				return nil, inode.NeedRoom{Ino: m.file.Ino, Blocks: m.count(state), Staging: staging, Borrowing: borrowing}
			}
			if err != nil {
				return nil, err
			}
			out = append(out, format.Extent{Start: p.Start, Count: got.Count, State: format.Unwritten, At: got.Start})
			p.Start, p.Count, hint.After = p.Start+got.Count, p.Count-got.Count, got.End()
		}
		if p.Count > 0 {
			out = append(out, p)
		}
	}
	return out, nil
}

// reserveHoles asks ahead for what filling the mapping's holes will count. A
// write that is refused then changes no byte in place, and waits for no space.
func (m *mapping) reserveHoles() error {
	blocks := m.end - m.start
	for _, e := range m.stored {
		blocks -= max(min(e.End(), m.end), m.start) - min(max(e.Start, m.start), m.end)
	}
	if blocks == 0 {
		return nil
	}
	return m.op.ReserveBytes(m.file, blocks*blockdev.BlockSize)
}

// Discard accounts for an extent whose item is being deleted.
func Discard(o inode.Op, in *inode.Inode, e format.Extent) {
	in.Uncount(&e)
	freeBlocks(o, in, e)
}

// freeBlocks gives up the blocks of an extent, if it has any. It names the lost member that may still write
// to them, so that they are withheld. Otherwise that write could land in the next file to get them.
func freeBlocks(o inode.Op, in *inode.Inode, e format.Extent) {
	switch {
	case !onDevice(e):
	case o.IntentAbandoned(in.Intent):
		for _, part := range splitExposed(o, in, e) {
			o.Space.Free(in.Ino, part.Blocks(), part.ExposedTo)
		}
	default:
		o.Space.Free(in.Ino, e.Blocks(), e.ExposedTo)
	}
}
