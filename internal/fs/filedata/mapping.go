package filedata

import (
	"errors"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Hole is the state of a piece of a file that has no extent. It is never stored.
const Hole = format.Offline + 1

func onDevice(e format.Extent) bool { return e.State == format.Written || e.State == format.Unwritten }

func isWritten(e format.Extent) bool { return e.State == format.Written }

// A Mapping is the extents of a range of a locked file, to be read or edited.
type Mapping struct {
	Op   inode.Op
	File *inode.Inode
	// It covers the blocks from start up to end, which falls short of what was
	// asked for if there are too many extents for one step.
	start, End uint64
	// stored includes the neighbours that touch the range.
	stored []format.Extent
}

func Map(o inode.Op, in *inode.Inode, start, end uint64) (*Mapping, error) {
	m := &Mapping{Op: o, File: in, start: start, End: end}
	if in.OnlineBlocks+in.OfflineBlocks == 0 {
		return m, nil
	}
	first := in.Ino.Key(format.TypeExtent, start-min(start, 1), 0)
	err := o.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseExtent(k, value)
		if err != nil || e.Start > m.End {
			return false, err
		}
		m.stored = append(m.stored, e)
		if len(m.stored) == inode.StepItems {
			m.End = min(m.End, e.End())
		}
		return e.End() <= m.End, nil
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

// Extents covers the mapping's range with its extents and the holes between them.
func (m *Mapping) Extents() []format.Extent {
	var out []format.Extent
	at := m.start
	for _, e := range m.stored {
		if e.End() <= at || e.Start >= m.End {
			continue
		}
		if e.Start > at {
			out = append(out, format.Extent{Start: at, Count: e.Start - at, State: Hole})
		}
		out = append(out, clip(e, at, m.End))
		at = min(e.End(), m.End)
	}
	if at < m.End {
		out = append(out, format.Extent{Start: at, Count: m.End - at, State: Hole})
	}
	return out
}

// Replace gives the mapping's range new pieces, in order, and stores the result.
// The caller frees the blocks of what it drops.
func (m *Mapping) Replace(pieces []format.Extent) {
	var all []format.Extent
	add := func(e format.Extent) {
		if last := len(all) - 1; last >= 0 && continues(all[last], e) {
			all[last].Count += e.Count
		} else if e.State != Hole && e.Count > 0 {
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
		if e.End() > m.End {
			add(clip(e, m.End, format.MaxFileBlocks))
		}
	}
	m.store(all)
}

func continues(a, b format.Extent) bool {
	return a.End() == b.Start && a.State == b.State && a.Copy == b.Copy && a.ExposedTo == b.ExposedTo &&
		(a.State == format.Offline || a.Blocks().End() == b.At)
}

func (m *Mapping) store(edited []format.Extent) {
	byEnd := func(e format.Extent, end uint64) int { return int(int64(e.End() - end)) }
	for _, e := range m.stored {
		*blockCount(m.File, e) -= e.Count
		if _, kept := slices.BinarySearchFunc(edited, e.End(), byEnd); !kept {
			m.Op.Delete(e.Key(m.File.Ino))
		}
	}
	for _, e := range edited {
		*blockCount(m.File, e) += e.Count
		if i, found := slices.BinarySearchFunc(m.stored, e.End(), byEnd); !found || m.stored[i] != e {
			m.Op.Put(e.Key(m.File.Ino), e.Encode())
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

// Discard accounts for an extent whose item is being deleted.
func Discard(o inode.Op, in *inode.Inode, e format.Extent) {
	*blockCount(in, e) -= e.Count
	Free(o, in, e)
}

func Free(o inode.Op, in *inode.Inode, e format.Extent) {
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

// Punch makes the mapping's range a hole.
func (m *Mapping) Punch() {
	for _, e := range m.Extents() {
		Free(m.Op, m.File, e)
	}
	m.Replace(nil)
}

// Allocate returns the mapping's pieces, with new Unwritten blocks in place of
// those in the given state. If one step is not enough, it shortens the mapping.
func (m *Mapping) Allocate(state format.ExtentState) ([]format.Extent, error) {
	hint := pool.Hint{Blocks: m.File.OnlineBlocks}
	if len(m.stored) > 0 && m.stored[0].Start < m.start && m.stored[0].State != format.Offline {
		hint.After = clip(m.stored[0], 0, m.start).Blocks().End()
	}
	staging := state == format.Offline
	borrowing := staging && m.Op.MayBorrow(m.File)
	allocate := m.Op.Space.Allocate
	if borrowing {
		allocate = m.Op.Space.AllocateOrBorrow
	}
	var out []format.Extent
	for _, p := range m.Extents() {
		for p.State == state && p.Count > 0 {
			if len(out) >= inode.StepItems {
				m.End = p.Start
				return out, nil
			}
			got, err := allocate(p.Count, hint)
			if errors.Is(err, syscall.ENOSPC) {
				return nil, inode.NeedRoom{Ino: m.File.Ino, Blocks: m.count(state), Staging: staging, Borrowing: borrowing}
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
func (m *Mapping) has(test func(format.Extent) bool) bool {
	return slices.ContainsFunc(m.Extents(), test)
}

// count returns how many blocks of the mapping's range are in a state.
func (m *Mapping) count(state format.ExtentState) (blocks uint64) {
	for _, p := range m.Extents() {
		if p.State == state {
			blocks += p.Count
		}
	}
	return blocks
}

// MapOffline gives a file the extents for a part of its contents, where it has none.
func MapOffline(o inode.Op, in *inode.Inode, p *format.Part) error {
	m, err := Map(o, in, p.Start/blockdev.BlockSize, inode.BlocksTo(p.End))
	if err != nil {
		return err
	}
	extents := make([]format.Extent, len(p.Runs))
	for i, run := range p.Runs {
		extents[i] = format.Extent{Start: run.Offset / blockdev.BlockSize, Count: inode.BlocksTo(run.Length), State: format.Offline, Copy: p.Version}
	}
	m.Replace(extents)
	o.Save(in)
	return nil
}

// ReserveHoles asks ahead for what filling the mapping's holes will count. A
// write that is refused then changes no byte in place, and waits for no space.
func (m *Mapping) ReserveHoles() error {
	blocks := m.End - m.start
	for _, e := range m.stored {
		blocks -= max(min(e.End(), m.End), m.start) - min(max(e.Start, m.start), m.End)
	}
	if blocks == 0 {
		return nil
	}
	return m.Op.ReserveBytes(m.File, blocks*blockdev.BlockSize)
}

// Ranges returns the next runs of data from an offset on. It returns none only if there are no more.
func Ranges(o inode.Op, in *inode.Inode, offset uint64) (ranges []Range, err error) {
	for offset < in.Size && len(ranges) == 0 {
		m, err := Map(o, in, offset/blockdev.BlockSize, inode.BlocksTo(in.Size))
		if err != nil {
			return nil, err
		}
		ranges, offset = m.ranges(offset), m.End*blockdev.BlockSize
	}
	return ranges, nil
}

func (m *Mapping) ranges(from uint64) (out []Range) {
	for _, e := range m.Extents() {
		if e.State == Hole || e.State == format.Unwritten {
			continue
		}
		r := Range{Offset: max(from, e.Start*blockdev.BlockSize), Offline: e.State == format.Offline}
		r.Length = min(e.End()*blockdev.BlockSize, m.File.Size) - r.Offset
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
