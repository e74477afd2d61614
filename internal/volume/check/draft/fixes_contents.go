package draft

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of Fixer change what a file holds.

// RemoveBlocks takes device blocks from a file's extent. The counts are left wrong, so
// that a later round finds that contents are missing.
func (f *Fixer) RemoveBlocks(k format.Key, blocks blockdev.Extent) {
	e, ok := f.draft.Extent(k)
	if from, to := max(blocks.Start, e.At), min(blocks.End(), e.Blocks().End()); ok && from < to {
		f.PunchHole(k, e.Start+uint64(from-e.At), e.Start+uint64(to-e.At))
	}
}

// PunchHole takes a range of a file out of one extent.
func (f *Fixer) PunchHole(k format.Key, from, to uint64) {
	e, ok := f.draft.Extent(k)
	if from, to = max(from, e.Start), min(to, e.End()); !ok || from >= to {
		return
	}
	f.draft.Drop(k)
	for _, part := range []format.Extent{e.Clip(0, from), e.Clip(to, e.End())} {
		if key := part.Key(format.Ino(k.ID)); part.Count > 0 && !f.draft.Has(key) {
			f.draft.Put(key, part.Encode())
		}
	}
}

// DropOffline leaves the counts wrong, so that a later round finds that contents are missing.
func (f *Fixer) DropOffline(ino format.Ino, v format.DataVersion) {
	f.draft.Scan(ino.Key(format.TypeExtent, 0, 0), func(k format.Key, value []byte) bool {
		if e, err := format.ParseExtent(k, value); err == nil && e.State == format.Offline && e.Copy == v {
			f.draft.Drop(k)
		}
		return true
	})
}

// FillFromCopy makes offline all that a whole copy holds before an offset, and the file has no extent for.
func (f *Fixer) FillFromCopy(ino format.Ino, last format.Part, end uint64) {
	var added uint64
	f.draft.ScanParts(ino, last.Version, func(p format.Part) {
		for _, r := range p.Runs {
			if p.Slot == last.Slot && r.Offset < end {
				added += f.fillHoles(ino, r.Offset/blockdev.BlockSize, BlocksTo(min(r.End(), end)), p.Version)
			}
		}
	})
	f.Update(ino, func(in *format.Inode) { in.OfflineBlocks += added })
}

// FillFromOutside makes offline all before an offset that a file has no extent for. An outside agent gives zeros for holes.
func (f *Fixer) FillFromOutside(ino format.Ino, end uint64) {
	f.Update(ino, func(in *format.Inode) {
		in.OfflineBlocks += f.fillHoles(ino, 0, BlocksTo(end), in.OutsideVersion)
	})
}

func (f *Fixer) fillHoles(ino format.Ino, at, end uint64, v format.DataVersion) (added uint64) {
	fillTo := func(to uint64) {
		if at < to {
			e := format.Extent{Start: at, Count: to - at, State: format.Offline, Copy: v}
			f.draft.Put(e.Key(ino), e.Encode())
			added += e.Count
		}
	}
	f.draft.Scan(ino.Key(format.TypeExtent, at, 0), func(k format.Key, value []byte) bool {
		if e, err := format.ParseExtent(k, value); err == nil {
			fillTo(min(e.Start, end))
			at = e.End()
		}
		return at < end
	})
	fillTo(end)
	return added
}

// EndTruncation stops a file from relying on its base, and so from being released.
func (f *Fixer) EndTruncation(ino format.Ino, in *format.Inode) {
	if !in.HasTruncation() {
		return
	}
	f.draft.Drop(format.TruncationKey(ino))
	if in.ReleasableSeq != 0 {
		f.draft.Drop(format.ReleasableKey(in.ReleasableSeq, ino))
	}
	in.Flags, in.ReleasableSeq = in.Flags&^format.FlagOfflineTruncated, 0
}
