package filedata

import (
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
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

// scanAhead is how many blocks past its range a mapping first looks for extents. The item cache loads
// all that a scan could reach, which for a random read of a huge file would be far more than the data.
const scanAhead = 32 * format.MaxChecksummed

// readMapping reads the extents of a locked file from one block up to another.
func readMapping(o inode.Op, in *inode.Inode, start, end uint64) (*mapping, error) {
	m := &mapping{op: o, file: in, start: start, end: end}
	if in.OnlineBlocks+in.OfflineBlocks == 0 {
		return m, nil
	}
	more := true
	add := func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseExtent(k, value)
		if err != nil || e.Start > m.end {
			more = false
			return false, err
		}
		m.stored = append(m.stored, e)
		if len(m.stored) >= inode.StepItems {
			m.end = min(m.end, e.End())
		}
		more = e.End() <= m.end
		return more, nil
	}
	first := in.Ino.Key(format.TypeExtent, start-min(start, 1), 0)
	if end+scanAhead < inode.BlocksTo(in.Size) {
		near := in.Ino.Key(format.TypeExtent, end+scanAhead, 0)
		if err := o.Scan(first, near, add); err != nil || !more {
			return m, err
		}
		first = near.Next()
	}
	return m, o.Scan(first, first.EndOfType(), add)
}

// dataFile returns what the data path needs to know of a file.
func dataFile(in *inode.Inode) datapath.File { return datapath.File{Label: in.Label(), Size: in.Size} }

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
		out = append(out, e.Clip(at, m.end))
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
		for e.State != hole && e.Count > 0 {
			part := e
			if len(e.Checksums) > 0 {
				part = e.Clip(0, (e.Start/format.MaxChecksummed+1)*format.MaxChecksummed)
			}
			startsItem := len(e.Checksums) > 0 && e.Start%format.MaxChecksummed == 0
			if last := len(all) - 1; last >= 0 && !startsItem && continues(all[last], part) {
				all[last] = join(all[last], part)
			} else {
				all = append(all, part)
			}
			e = e.Clip(part.End(), e.End())
		}
	}
	for _, e := range m.stored {
		if e.Start < m.start {
			add(e.Clip(0, m.start))
		}
	}
	for _, e := range extents {
		add(e)
	}
	for _, e := range m.stored {
		if e.End() > m.end {
			add(e.Clip(m.end, format.MaxFileBlocks))
		}
	}
	m.store(all)
}

func continues(a, b format.Extent) bool {
	return a.End() == b.Start && a.State == b.State && a.Copy == b.Copy && a.ExposedTo == b.ExposedTo &&
		a.Condition == b.Condition && (len(a.Checksums) == 0) == (len(b.Checksums) == 0) &&
		(a.State == format.Offline || a.Blocks().End() == b.At)
}

// join returns one extent for a and b, which continues it.
func join(a, b format.Extent) format.Extent {
	a.Count += b.Count
	a.Checksums = slices.Concat(a.Checksums, b.Checksums)
	return a
}

// runs is extents for a reader, who needs only one request for those that were cut to keep their items small.
func (m *mapping) runs() []format.Extent {
	extents := m.extents()
	runs := extents[:0]
	for _, e := range extents {
		if last := len(runs) - 1; last >= 0 && continues(runs[last], e) {
			runs[last] = join(runs[last], e)
		} else {
			runs = append(runs, e)
		}
	}
	return runs
}

func (m *mapping) store(edited []format.Extent) {
	byEnd := func(e format.Extent, end uint64) int { return int(int64(e.End() - end)) }
	for _, e := range m.stored {
		m.file.Uncount(&e)
		if _, kept := slices.BinarySearchFunc(edited, e.End(), byEnd); !kept {
			m.op.Delete(e.Key(m.file.Ino))
		}
	}
	for _, e := range edited {
		m.file.Count(&e)
		if i, found := slices.BinarySearchFunc(m.stored, e.End(), byEnd); !found || !m.stored[i].Equal(e) {
			m.op.Put(e.Key(m.file.Ino), e.Encode())
		}
	}
	m.stored = edited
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
