package datapath

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Read fills p with all the blocks of a written or offline extent, for a reader that wants the
// bytes of the file between from and to. It reports false if the extent is offline and in no
// tier of this node. The caller holds the file's lock, and names the version that it found under it.
// If later is set, it is given the read from the device, unless the memory tier wants the blocks.
func (o *Op) Read(p []byte, file File, e format.Extent, from, to uint64, later *Gather) (found bool, err error) {
	memory, key, start := o.path.Memory, memoryKey(file.Label), e.Start*blockdev.BlockSize
	if memory.Get(key, p, start) {
		return true, nil
	}
	if e.State == format.Offline {
		return false, nil
	}
	admission, wanted := memory.Miss(key, max(from, start), min(to, e.End()*blockdev.BlockSize))
	if wanted {
		return true, o.readIntoMemory(p, file, e, admission)
	}
	if later != nil {
		later.Add(p, e)
		return true, nil
	}
	return true, o.read(p, file, e, ahead)
}

// ReadExact fills p with all the blocks of a written extent. It neither uses nor fills the memory tier or the read-ahead.
func (o *Op) ReadExact(p []byte, file File, e format.Extent) error { return o.read(p, file, e, exact) }

// A Transfer is a written extent of a file, which belongs at a place in a buffer.
type Transfer struct {
	File File
	format.Extent
	// Into is that place, in blocks.
	Into uint64
	// Err points to where a failure is stored. Transfers may share it.
	Err *error
}

// ReadMany is ReadExact for the extents of many files. Those that lie end to end, both on
// the device and in the buffer, cost one request. A failure of one spares the others.
func (o *Op) ReadMany(buf []byte, transfers []Transfer) {
	for len(transfers) > 0 {
		joined, into, n := transfers[0].Blocks(), transfers[0].Into, 1
		for ; n < len(transfers) && transfers[n].At == joined.End() && transfers[n].Into == into+joined.Count; n++ {
			joined.Count += transfers[n].Count
		}
		// One bad block must not keep its neighbours from the archive.
		filled := o.readBlocks(buf[into*blockdev.BlockSize:][:joined.Count*blockdev.BlockSize], joined.Start, exact) == nil
		for _, t := range transfers[:n] {
			p := buf[t.Into*blockdev.BlockSize:][:t.Count*blockdev.BlockSize]
			if err := o.readUnlessFilled(p, t.File, t.Extent, filled); err != nil {
				*t.Err = err
			}
		}
		transfers = transfers[n:]
	}
}
