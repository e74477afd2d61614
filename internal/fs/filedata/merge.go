package filedata

import (
	"cmp"
	"log/slog"
	"maps"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A merge brings one node's writes into a shared file, as that was last committed.
type merge struct {
	op   inode.Op
	file *inode.Inode
	// tail is the file's last block before the merge, if that is written and only partly used.
	tail format.Extent
	// fragments has, by block of the file, those that no later write has replaced, in order.
	fragments map[uint64][]txn.Fragment
	// whole is the extents of the writes, in order.
	whole []format.Extent
	spare []blockdev.BlockNo
}

// Merge gives a file the blocks and the size from some calls of WriteShared. The caller stores it with a new version.
// The nodes have written different bytes, so it does not matter in which order they merge.
func Merge(o inode.Op, in *inode.Inode, changes []txn.Change) error {
	m := &merge{op: o, file: in, fragments: map[uint64][]txn.Fragment{}}
	if in.Size%blockdev.BlockSize != 0 {
		last, err := extentAt(o, in, in.Size/blockdev.BlockSize)
		if err != nil {
			return err
		}
		if isWritten(last) {
			m.tail = last
		}
	}
	size := in.Size
	for i := range changes {
		m.add(&changes[i])
		size = max(size, changes[i].End)
	}
	if err := m.put(m.whole); err != nil {
		return err
	}
	slices.Sort(m.spare)
	for blocks := range slices.Chunk(slices.Sorted(maps.Keys(m.fragments)), inode.MaxIO/blockdev.BlockSize) {
		if err := m.placeFragments(blocks); err != nil {
			return err
		}
	}
	for _, unused := range m.spare {
		o.Space.Free(in.Ino, blockdev.Extent{Start: unused, Count: 1}, 0)
	}
	in.Size = size
	return nil
}

// add takes in a write.
func (m *merge) add(c *txn.Change) {
	chargeBytes(m.op, m.file, -c.Charged) // storing the file charges what it has really gained
	for _, f := range c.Fragments {
		block := f.Offset / blockdev.BlockSize
		m.fragments[block] = append(m.fragments[block], f)
		m.spare = append(m.spare, f.Spare)
	}
	for _, e := range c.Extents {
		for block := e.Start; block < e.End() && len(m.fragments) > 0; block++ {
			delete(m.fragments, block)
		}
	}
	m.whole = append(m.whole, c.Extents...)
}

// put gives the file some extents, and frees what they replace. A later one may overlap an earlier.
func (m *merge) put(extents []format.Extent) error {
	return m.eachMapping(extents, func(old *mapping, fresh []format.Extent) {
		kept, replaced := old.split(fresh)
		for _, e := range replaced {
			freeBlocks(m.op, m.file, e)
		}
		all := append(kept, fresh...)
		slices.SortFunc(all, func(a, b format.Extent) int { return cmp.Compare(a.Start, b.Start) })
		old.replace(all)
		m.op.Apply()
	})
}

// eachMapping passes some extents, none longer than a write, in order and in groups, each with the mapping of its range.
// Those of a group ascend, and lie within so few blocks that one mapping has them all.
func (m *merge) eachMapping(extents []format.Extent, fn func(*mapping, []format.Extent)) error {
	const maxSpan = inode.StepItems - 2 // a mapping also has its two neighbours
	for len(extents) > 0 {
		n := 1
		for n < len(extents) && extents[n].Start >= extents[n-1].End() && extents[n].End()-extents[0].Start < maxSpan {
			n++
		}
		old, err := readMapping(m.op, m.file, extents[0].Start, extents[n-1].End())
		if err != nil {
			return err
		}
		fn(old, extents[:n])
		extents = extents[n:]
	}
	return nil
}

// split cuts the mapping's extents and holes into the parts that lie outside some ranges of the file, and those inside. The ranges ascend.
func (m *mapping) split(ranges []format.Extent) (outside, inside []format.Extent) {
	for _, e := range m.extents() {
		for at := e.Start; at < e.End(); {
			for len(ranges) > 0 && ranges[0].End() <= at {
				ranges = ranges[1:]
			}
			into, end := &outside, e.End()
			switch {
			case len(ranges) == 0:
			case ranges[0].Start > at:
				end = min(end, ranges[0].Start)
			default:
				into, end = &inside, min(end, ranges[0].End())
			}
			*into, at = append(*into, e.Clip(at, end)), end
		}
	}
	return outside, inside
}

// placeFragments copies some blocks of the file to spare ones, with their fragments on top.
func (m *merge) placeFragments(blocks []uint64) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	old, err := m.extentsOf(blocks)
	if err != nil {
		return err
	}
	failures := m.read(*buf, old)
	var placed []format.Extent
	for i, block := range blocks {
		data := (*buf)[i*blockdev.BlockSize:][:blockdev.BlockSize]
		isTail, fragments := old[i].Equal(m.tail), m.fragments[block]
		if !isTail && !slices.ContainsFunc(fragments, hasData) {
			continue
		}
		if failures[i] != nil {
			if isTail && slices.ContainsFunc(fragments, zeroesTail) && !datapath.IsMismatch(failures[i]) {
				return failures[i] // the file must not grow over the bytes that were truncated away
			}
			if slices.ContainsFunc(fragments, hasData) {
				m.lose(block, failures[i])
			}
			if !isTail || !datapath.IsMismatch(failures[i]) {
				continue
			}
			fragments = nil // only its tail is zeroed
		}
		// This is done even unasked. Another sharer may still see the old block, and hasZeroTail may find it reused.
		if isTail {
			clear(data[m.file.Size%blockdev.BlockSize:])
		}
		for _, f := range fragments {
			copy(data[f.Offset%blockdev.BlockSize:], f.Data)
		}
		e, err := m.op.Data.Write(data, block*blockdev.BlockSize, dataFile(m.file), format.Extent{Start: block, Count: 1, State: format.Unwritten, At: m.spare[0]})
		if err != nil {
			return err
		}
		if failures[i] != nil {
			e.Condition, e.Checksums = format.Bad, old[i].Checksums // bad bytes must not get a good checksum
		}
		placed, m.spare = append(placed, e), m.spare[1:]
	}
	return m.put(placed)
}

func hasData(f txn.Fragment) bool { return len(f.Data) > 0 }

func zeroesTail(f txn.Fragment) bool { return len(f.Data) == 0 }

// lose gives up the fragments of a block that cannot be read or verified. The file keeps the block: the failure may pass,
// and its other bytes may have been synced. Failing the commit instead would end the node.
func (m *merge) lose(block uint64, cause error) {
	m.op.Node.Sharing.Losses.Add(m.file.Ino)
	m.op.Store.Log.Error("lost a write to a part of a block that could not be read",
		slog.Uint64("inode", uint64(m.file.Ino)), slog.Uint64("offset", block*blockdev.BlockSize), slog.String("error", cause.Error()))
}

// extentsOf returns the extent, or the hole, of each of some blocks of the file.
func (m *merge) extentsOf(blocks []uint64) (extents []format.Extent, err error) {
	wanted := make([]format.Extent, len(blocks))
	for i, block := range blocks {
		wanted[i] = format.Extent{Start: block, Count: 1}
	}
	err = m.eachMapping(wanted, func(old *mapping, group []format.Extent) {
		_, found := old.split(group)
		extents = append(extents, found...)
	})
	return extents, err
}

// read fills the start of buf with some extents of one block each, and returns an error or nil for each.
func (m *merge) read(buf []byte, extents []format.Extent) []error {
	blockOf := func(i int) []byte { return buf[i*blockdev.BlockSize:][:blockdev.BlockSize] }
	var reads datapath.Gather
	for i, e := range extents {
		if isWritten(e) {
			reads.Add(blockOf(i), e)
		} else {
			clear(blockOf(i))
		}
	}
	failures := make([]error, len(extents))
	if reads.Finish(&m.op.Data, dataFile(m.file)) == nil {
		return failures
	}
	for i, e := range extents {
		if isWritten(e) {
			failures[i] = m.op.Data.ReadExact(blockOf(i), dataFile(m.file), e)
		}
	}
	return failures
}
