package filedata

import (
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// hole is the state of a range of a file that has no extent. It is never stored.
const hole = format.Offline + 1

func onDevice(e format.Extent) bool { return e.State == format.Written || e.State == format.Unwritten }

func isWritten(e format.Extent) bool { return e.State == format.Written }

// A mapping is the extents of a range of a locked file, to be read or edited.
type mapping struct {
	op   inode.Op
	file *inode.Inode
	// It covers the blocks from start up to end, which falls short of what was
	// asked for if there are too many extents for one step.
	start, end uint64
	// stored includes the neighbours that touch the range.
	stored []format.Extent
}

// readMapping reads the extents of a locked file from one block up to another.
func readMapping(o inode.Op, in *inode.Inode, start, end uint64) (*mapping, error) {
	m := &mapping{op: o, file: in, start: start, end: end}
	if in.OnlineBlocks+in.OfflineBlocks == 0 {
		return m, nil
	}
	first := in.Ino.Key(format.TypeExtent, start-min(start, 1), 0)
	err := o.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseExtent(k, value)
		if err != nil || e.Start > m.end {
			return false, err
		}
		m.stored = append(m.stored, e)
		if len(m.stored) == inode.StepItems {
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

// extents covers the mapping's range with its extents and the holes between them.
func (m *mapping) extents() []format.Extent {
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

// replace gives the mapping's range new extents, in order, and stores the result.
// The caller frees the blocks of what it drops.
func (m *mapping) replace(extents []format.Extent) {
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
	for _, e := range extents {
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
		*blockCount(m.file, e) -= e.Count
		if _, kept := slices.BinarySearchFunc(edited, e.End(), byEnd); !kept {
			m.op.Delete(e.Key(m.file.Ino))
		}
	}
	for _, e := range edited {
		*blockCount(m.file, e) += e.Count
		if i, found := slices.BinarySearchFunc(m.stored, e.End(), byEnd); !found || m.stored[i] != e {
			m.op.Put(e.Key(m.file.Ino), e.Encode())
		}
	}
	m.stored = edited
}

func blockCount(in *inode.Inode, e format.Extent) *uint64 {
	if e.State == format.Offline {
		return &in.OfflineBlocks
	}
	return &in.OnlineBlocks
}

// has reports whether any of the mapping's extents passes a test.
func (m *mapping) has(test func(format.Extent) bool) bool {
	return slices.ContainsFunc(m.extents(), test)
}

// count returns how many blocks of the mapping's range are in a state.
func (m *mapping) count(state format.ExtentState) (blocks uint64) {
	for _, p := range m.extents() {
		if p.State == state {
			blocks += p.Count
		}
	}
	return blocks
}

// Ranges returns the next runs of data from an offset on. It returns none only if there are no more.
func Ranges(o inode.Op, in *inode.Inode, offset uint64) (ranges []Range, err error) {
	for offset < in.Size && len(ranges) == 0 {
		m, err := readMapping(o, in, offset/blockdev.BlockSize, inode.BlocksTo(in.Size))
		if err != nil {
			return nil, err
		}
		ranges, offset = m.ranges(offset), m.end*blockdev.BlockSize
	}
	return ranges, nil
}

func (m *mapping) ranges(from uint64) (out []Range) {
	for _, e := range m.extents() {
		if e.State == hole || e.State == format.Unwritten {
			continue
		}
		r := Range{Offset: max(from, e.Start*blockdev.BlockSize), Offline: e.State == format.Offline}
		r.Length = min(e.End()*blockdev.BlockSize, m.file.Size) - r.Offset
		if last := len(out) - 1; last >= 0 && out[last].Offline == r.Offline && out[last].Offset+out[last].Length == r.Offset {
			out[last].Length += r.Length
		} else {
			out = append(out, r)
		}
	}
	return out
}

// A Range is a run of a file's bytes that is not a hole.
type Range struct {
	Offset, Length uint64
	Offline        bool
}
