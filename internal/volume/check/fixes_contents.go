package check

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of fixer change what a file holds.

// removeBlocks takes device blocks from a file's extent. The counts are left wrong, so
// that a later round finds that contents are missing.
func (f *fixer) removeBlocks(k format.Key, blocks blockdev.Extent) {
	e, ok := f.draft.extent(k)
	if from, to := max(blocks.Start, e.At), min(blocks.End(), e.Blocks().End()); ok && from < to {
		f.punchHole(k, e.Start+uint64(from-e.At), e.Start+uint64(to-e.At))
	}
}

// punchHole takes a range of a file out of one extent.
func (f *fixer) punchHole(k format.Key, from, to uint64) {
	e, ok := f.draft.extent(k)
	if from, to = max(from, e.Start), min(to, e.End()); !ok || from >= to {
		return
	}
	f.draft.drop(k)
	head, tail := e, e
	head.Count = from - e.Start
	tail.Start, tail.Count = to, e.End()-to
	if e.State != format.Offline {
		tail.At += blockdev.BlockNo(to - e.Start)
	}
	for _, part := range []format.Extent{head, tail} {
		if key := part.Key(format.Ino(k.ID)); part.Count > 0 && !f.draft.has(key) {
			f.draft.put(key, part.Encode())
		}
	}
}

// dropOffline leaves the counts wrong, so that a later round finds that contents are missing.
func (f *fixer) dropOffline(ino format.Ino, v format.DataVersion) {
	f.draft.scan(ino.Key(format.TypeExtent, 0, 0), func(k format.Key, value []byte) bool {
		if e, err := format.ParseExtent(k, value); err == nil && e.State == format.Offline && e.Copy == v {
			f.draft.drop(k)
		}
		return true
	})
}

// fillFromCopy makes offline all that a whole copy holds before an offset, and the file has no extent for.
func (f *fixer) fillFromCopy(ino format.Ino, last format.Part, end uint64) {
	var added uint64
	f.draft.scanParts(ino, last.Version, func(p format.Part) {
		for _, r := range p.Runs {
			if p.Slot == last.Slot && r.Offset < end {
				added += f.fillHoles(ino, r.Offset/blockdev.BlockSize, blocksTo(min(r.End(), end)), p.Version)
			}
		}
	})
	f.update(ino, func(in *format.Inode) { in.OfflineBlocks += added })
}

// fillFromOutside makes offline all before an offset that a file has no extent for. An outside agent gives zeros for holes.
func (f *fixer) fillFromOutside(ino format.Ino, end uint64) {
	f.update(ino, func(in *format.Inode) {
		in.OfflineBlocks += f.fillHoles(ino, 0, blocksTo(end), in.OutsideVersion)
	})
}

func (f *fixer) fillHoles(ino format.Ino, at, end uint64, v format.DataVersion) (added uint64) {
	fillTo := func(to uint64) {
		if at < to {
			e := format.Extent{Start: at, Count: to - at, State: format.Offline, Copy: v}
			f.draft.put(e.Key(ino), e.Encode())
			added += e.Count
		}
	}
	f.draft.scan(ino.Key(format.TypeExtent, at, 0), func(k format.Key, value []byte) bool {
		if e, err := format.ParseExtent(k, value); err == nil {
			fillTo(min(e.Start, end))
			at = e.End()
		}
		return at < end
	})
	fillTo(end)
	return added
}

// endTruncation stops a file from relying on its base, and so from being released.
func (f *fixer) endTruncation(ino format.Ino, in *format.Inode) {
	if !in.HasTruncation() {
		return
	}
	f.draft.drop(format.TruncationKey(ino))
	if in.ReleasableSeq != 0 {
		f.draft.drop(format.ReleasableKey(in.ReleasableSeq, ino))
	}
	in.Flags, in.ReleasableSeq = in.Flags&^format.FlagOfflineTruncated, 0
}
