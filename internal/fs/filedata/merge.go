package filedata

import (
	"maps"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/volume/extent"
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
	spare     extent.Set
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
		if err := m.add(&changes[i]); err != nil {
			return err
		}
		size = max(size, changes[i].End)
	}
	for blocks := range slices.Chunk(slices.Sorted(maps.Keys(m.fragments)), inode.MaxIO/blockdev.BlockSize) {
		if err := m.placeFragments(blocks); err != nil {
			return err
		}
	}
	for unused := range m.spare.All() {
		o.Space.Free(in.Ino, unused, 0)
	}
	in.Size = size
	return nil
}

// add maps the whole blocks of a write, and notes its fragments.
func (m *merge) add(c *txn.Change) error {
	chargeBytes(m.op, m.file, -c.Charged) // storing the file charges what it has really gained
	for _, f := range c.Fragments {
		block := f.Offset / blockdev.BlockSize
		m.fragments[block] = append(m.fragments[block], f)
		m.spare.Add(blockdev.Extent{Start: f.Spare, Count: 1})
	}
	for _, e := range c.Extents {
		for block := e.Start; block < e.End() && len(m.fragments) > 0; block++ {
			delete(m.fragments, block)
		}
		if err := m.put(e); err != nil {
			return err
		}
	}
	return nil
}

// put gives the file an extent of at most one write's size, and frees what that replaces.
func (m *merge) put(e format.Extent) error {
	old, err := readMapping(m.op, m.file, e.Start, e.End())
	if err != nil {
		return err
	}
	for _, replaced := range old.extents() {
		freeBlocks(m.op, m.file, replaced)
	}
	old.replace([]format.Extent{e})
	m.op.Apply()
	return nil
}

// placeFragments copies some blocks of the file to spare ones, with their fragments on top.
func (m *merge) placeFragments(blocks []uint64) error {
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	old, err := m.readBlocks(*buf, blocks)
	if err != nil {
		return err
	}
	for i, block := range blocks {
		data := (*buf)[i*blockdev.BlockSize:][:blockdev.BlockSize]
		changed := old[i] == m.tail
		if changed {
			clear(data[m.file.Size%blockdev.BlockSize:])
		}
		for _, f := range m.fragments[block] {
			copy(data[f.Offset%blockdev.BlockSize:], f.Data)
			changed = changed || len(f.Data) > 0
		}
		if !changed {
			continue
		}
		e := format.Extent{Start: block, Count: 1, State: format.Written, At: m.spare.Take(1, 1, 1)[0].Start}
		if err := m.op.Data.Write(data, block*blockdev.BlockSize, m.file.Ino, e); err != nil {
			return err
		}
		if err := m.put(e); err != nil {
			return err
		}
	}
	return nil
}

// readBlocks fills the start of buf with some blocks of the file, and returns the extent of each.
func (m *merge) readBlocks(buf []byte, blocks []uint64) ([]format.Extent, error) {
	clear(buf[:len(blocks)*blockdev.BlockSize])
	extents := make([]format.Extent, len(blocks))
	var reads datapath.Gather
	for i, block := range blocks {
		e, err := extentAt(m.op, m.file, block)
		if err != nil {
			return nil, err
		}
		if isWritten(e) {
			reads.Add(buf[i*blockdev.BlockSize:][:blockdev.BlockSize], e)
		}
		extents[i] = e
	}
	return extents, reads.Finish(&m.op.Data)
}
