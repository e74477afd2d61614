package posix

import (
	"errors"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const blockSize = blockdev.BlockSize

// hole is the state of a piece of a file that has no extent. It is never stored.
const hole = format.Offline + 1

// blocksTo returns the number of blocks that the first n bytes of a file touch.
func blocksTo(n uint64) uint64 { return n/blockSize + min(n%blockSize, 1) }

func onDevice(e format.Extent) bool { return e.State == format.Written || e.State == format.Unwritten }

func isWritten(e format.Extent) bool { return e.State == format.Written }

// A mapping is the extents of a range of a locked file, to be read or edited.
type mapping struct {
	op op
	in *inode
	// It covers the blocks from start up to end, which falls short of what was
	// asked for if there are too many extents for one step.
	start, end uint64
	// stored includes the neighbours that touch the range.
	stored []format.Extent
}

func (o op) mapping(in *inode, start, end uint64) (*mapping, error) {
	m := &mapping{op: o, in: in, start: start, end: end}
	if in.OnlineBlocks+in.OfflineBlocks == 0 {
		return m, nil
	}
	first := in.ino.Key(format.TypeExtent, start-min(start, 1), 0)
	err := o.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseExtent(k, value)
		if err != nil || e.Start > m.end {
			return false, err
		}
		m.stored = append(m.stored, e)
		if len(m.stored) == stepItems {
			m.end = min(m.end, e.End())
		}
		return e.End() <= m.end, nil
	})
	return m, err
}

// clip returns the part of an extent between two blocks of the file.
func clip(e format.Extent, start, end uint64) format.Extent {
	start, end = max(start, e.Start), min(end, e.End())
	if onDevice(e) {
		e.At += blockdev.BlockNo(start - e.Start)
	}
	e.Start, e.Count = start, end-start
	return e
}

// pieces covers the mapping's range with its extents and the holes between them.
func (m *mapping) pieces() []format.Extent {
	var out []format.Extent
	at := m.start
	for _, e := range m.stored {
		if e.End() <= at || e.Start >= m.end {
			continue
		}
		if e.Start > at {
			out = append(out, format.Extent{Start: at, Count: e.Start - at, State: hole})
		}
		out = append(out, clip(e, at, m.end))
		at = min(e.End(), m.end)
	}
	if at < m.end {
		out = append(out, format.Extent{Start: at, Count: m.end - at, State: hole})
	}
	return out
}

// replace gives the mapping's range new pieces, in order, and stores the result.
// The caller frees the blocks of what it drops.
func (m *mapping) replace(pieces []format.Extent) {
	var all []format.Extent
	add := func(e format.Extent) {
		if last := len(all) - 1; last >= 0 && continues(all[last], e) {
			all[last].Count += e.Count
		} else if e.State != hole && e.Count > 0 {
			all = append(all, e)
		}
	}
	for _, e := range m.stored {
		if e.Start < m.start {
			add(clip(e, 0, m.start))
		}
	}
	for _, e := range pieces {
		add(e)
	}
	for _, e := range m.stored {
		if e.End() > m.end {
			add(clip(e, m.end, format.MaxFileBlocks))
		}
	}
	m.store(all)
}

func continues(a, b format.Extent) bool {
	return a.End() == b.Start && a.State == b.State && a.Copy == b.Copy && a.ExposedTo == b.ExposedTo &&
		(a.State == format.Offline || a.Blocks().End() == b.At)
}

func (m *mapping) store(edited []format.Extent) {
	byEnd := func(e format.Extent, end uint64) int { return int(int64(e.End() - end)) }
	for _, e := range m.stored {
		*m.in.blockCount(e) -= e.Count
		if _, kept := slices.BinarySearchFunc(edited, e.End(), byEnd); !kept {
			m.op.Delete(e.Key(m.in.ino))
		}
	}
	for _, e := range edited {
		*m.in.blockCount(e) += e.Count
		if i, found := slices.BinarySearchFunc(m.stored, e.End(), byEnd); !found || m.stored[i] != e {
			m.op.Put(e.Key(m.in.ino), e.Encode())
		}
	}
	m.stored = edited
}

func (in *inode) blockCount(e format.Extent) *uint64 {
	if e.State == format.Offline {
		return &in.OfflineBlocks
	}
	return &in.OnlineBlocks
}

// discard accounts for an extent whose item is being deleted.
func (o op) discard(in *inode, e format.Extent) {
	*in.blockCount(e) -= e.Count
	o.free(in, e)
}

func (o op) free(in *inode, e format.Extent) {
	switch {
	case !onDevice(e):
	case o.Abandoned(in.Intent):
		for _, part := range o.splitExposed(in, e) {
			o.Free(in.ino, part.Blocks(), part.ExposedTo)
		}
	default:
		o.Free(in.ino, e.Blocks(), e.ExposedTo)
	}
}

// punch makes the mapping's range a hole.
func (m *mapping) punch() {
	for _, e := range m.pieces() {
		m.op.free(m.in, e)
	}
	m.replace(nil)
}

// allocate returns the mapping's pieces, with new Unwritten blocks in place of
// those in the given state. If one step is not enough, it shortens the mapping.
func (m *mapping) allocate(state format.ExtentState) ([]format.Extent, error) {
	hint := node.Hint{Blocks: m.in.OnlineBlocks}
	if len(m.stored) > 0 && m.stored[0].Start < m.start && m.stored[0].State != format.Offline {
		hint.After = clip(m.stored[0], 0, m.start).Blocks().End()
	}
	staging := state == format.Offline
	borrowing := staging && m.op.mayBorrow(m.in)
	allocate := m.op.Allocate
	if borrowing {
		allocate = m.op.AllocateOrBorrow
	}
	var out []format.Extent
	for _, p := range m.pieces() {
		for p.State == state && p.Count > 0 {
			if len(out) >= stepItems {
				m.end = p.Start
				return out, nil
			}
			got, err := allocate(p.Count, hint)
			if errors.Is(err, syscall.ENOSPC) {
				return nil, noRoom{ino: m.in.ino, blocks: m.count(state), staging: staging, borrowing: borrowing}
			} else if err != nil {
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

// has reports whether any of the mapping's pieces passes a test.
func (m *mapping) has(test func(format.Extent) bool) bool {
	return slices.ContainsFunc(m.pieces(), test)
}

// count returns how many blocks of the mapping's range are in a state.
func (m *mapping) count(state format.ExtentState) (blocks uint64) {
	for _, p := range m.pieces() {
		if p.State == state {
			blocks += p.Count
		}
	}
	return blocks
}

// mapOffline gives a file the extents for a part of its contents, where it has none.
func (o op) mapOffline(in *inode, p *format.Part) error {
	m, err := o.mapping(in, p.Start/blockSize, blocksTo(p.End))
	if err != nil {
		return err
	}
	extents := make([]format.Extent, len(p.Runs))
	for i, run := range p.Runs {
		extents[i] = format.Extent{Start: run.Offset / blockSize, Count: blocksTo(run.Length), State: format.Offline, Copy: p.Version}
	}
	m.replace(extents)
	o.store(in)
	return nil
}
