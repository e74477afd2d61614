package datapath

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Read fills p with all the blocks of a written or offline extent, for a reader that wants the
// bytes of the file between from and to. It reports false if the extent is offline and in no
// tier of this node. The caller holds the file's lock, and names the version that it found under it.
// If later is set, it is given the read from the device, unless the memory tier wants the blocks.
func (o *Op) Read(p []byte, file format.Label, e format.Extent, from, to uint64, later *Gather) (found bool, err error) {
	memory, key, start := o.path.Memory, memoryKey(file), e.Start*blockdev.BlockSize
	if memory.Get(key, p, start) {
		return true, nil
	}
	if e.State == format.Offline {
		return false, nil
	}
	admission, wanted := memory.Miss(key, max(from, start), min(to, e.End()*blockdev.BlockSize))
	if wanted {
		return true, o.readIntoMemory(p, key, e, admission)
	}
	if later != nil {
		later.Add(p, e)
		return true, nil
	}
	return true, o.readBlocks(p, e.At, ahead)
}

// ReadExact fills p with all the blocks of a written extent. It neither uses nor fills the memory tier or the read-ahead.
func (o *Op) ReadExact(p []byte, e format.Extent) error { return o.readBlocks(p, e.At, exact) }

// A Transfer is blocks of the device that belong at a place in a buffer.
type Transfer struct {
	blockdev.Extent
	// Into is that place, in blocks.
	Into uint64
	// Err points to where a failure is stored. Transfers may share it.
	Err *error
}

// ReadMany is ReadExact for the extents of many files. Those that lie end to end, both on
// the device and in the buffer, cost one request. A failure of one spares the others.
func (o *Op) ReadMany(buf []byte, transfers []Transfer) {
	read := func(t Transfer) error {
		return o.readBlocks(buf[t.Into*blockdev.BlockSize:][:t.Count*blockdev.BlockSize], t.Start, exact)
	}
	for len(transfers) > 0 {
		joined, n := transfers[0], 1
		for ; n < len(transfers) && transfers[n].Start == joined.End() && transfers[n].Into == joined.Into+joined.Count; n++ {
			joined.Count += transfers[n].Count
		}
		if read(joined) != nil {
			// One bad block must not keep its neighbours from the archive.
			for _, t := range transfers[:n] {
				if err := read(t); err != nil {
					*t.Err = err
				}
			}
		}
		transfers = transfers[n:]
	}
}
