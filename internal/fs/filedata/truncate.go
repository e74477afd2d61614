package filedata

import (
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Resizing is what a truncate has done to a file's contents.
type Resizing uint8

const (
	// SameSize leaves the contents as they were.
	SameSize Resizing = iota
	// Resized calls for SaveNewContents.
	Resized
	// ResizedByCut leaves the bytes to a copy, and calls for CutContents.
	ResizedByCut
)

// Truncate sets a file's size. It needs the file online only on a volume without FeatureOfflineTruncate.
func Truncate(o inode.Op, in *inode.Inode, size uint64) (Resizing, error) {
	if err := in.CheckRegular(); err != nil {
		return SameSize, err
	}
	if size > format.MaxFileSize {
		return SameSize, syscall.EFBIG
	}
	if err := FinishPending(o, in); err != nil {
		return SameSize, err
	}
	switch {
	case size == in.Size:
		return SameSize, freeTail(o, in)
	case size == 0:
		return Resized, resize(o, in, size)
	case canCut(o, in):
		return ResizedByCut, resize(o, in, size)
	}
	err := PrepareChange(o, in)
	if _, inReserve := errors.AsType[inode.NeedRoom](err); inReserve && canCutOnline(o, in) {
		return ResizedByCut, resize(o, in, size)
	}
	if err != nil {
		return SameSize, err
	}
	if size < in.Size && size%blockdev.BlockSize != 0 {
		if err := healBeforeChange(o, in, size, in.Size); err != nil {
			return SameSize, err
		}
		// What is appended next will overwrite bytes of the present version.
		if err := prepareOverwrite(o, in); err != nil {
			return SameSize, err
		}
	}
	return Resized, resize(o, in, size)
}

// The kernel holds a file's lock during a truncate, and whoever then renames the
// file holds its directory's. So a truncate must not wait for the archive. A file
// with offline blocks is cut instead: it gets a new version, and a format.Truncation that
// says how much of the version with the copy, its base, is still its contents.
//
// An online file is cut too if its blocks may be a part of the staging reserve. It
// must then stay fit to be released, which new contents with no copy would not be.
//
// Nothing but a truncate changes a file with offline blocks, so one base and one
// length are enough. While the cut lasts, the base's copies serve for staging, for
// release and for a recovery. It ends with the first other change of contents,
// which needs the file online, or when the new version has confirmed copies of its own.

// canCut reports whether a truncate can leave the file's bytes to a copy.
func canCut(o inode.Op, in *inode.Inode) bool {
	if in.HasTruncation() {
		return true
	}
	hasCopy := in.InRepos() || in.ReliesOnOutside()
	return in.OfflineBlocks > 0 && hasCopy && o.Store.Features().Has(format.FeatureOfflineTruncate)
}

// canCutOnline is canCut for a file with no offline blocks. An empty one has no bytes for a cut to keep.
func canCutOnline(o inode.Op, in *inode.Inode) bool {
	return in.InRepos() && in.Size > 0 && o.Store.Features().Has(format.FeatureOfflineTruncate)
}

// resize gives a file another size.
func resize(o inode.Op, in *inode.Inode, size uint64) error {
	if size < in.Size {
		last, err := shortenLastBlock(o, in, size)
		if err != nil {
			return err
		}
		in.Intent.Tail = false // In the last commit, the new last block is not the tail.
		in.Size = size
		return freeTail(o, in, last...)
	}
	if _, err := o.Seq(); err != nil {
		return err
	}
	if err := PrepareTail(o, in); err != nil {
		return err
	}
	err := ZeroTail(o, in)
	in.Size = size
	return err
}

// shortenLastBlock returns the block in which a file is about to end, with the checksum for that size. It returns none if no checksum changes.
func shortenLastBlock(o inode.Op, in *inode.Inode, size uint64) ([]format.Extent, error) {
	if size%blockdev.BlockSize == 0 || !hasChecksums(o.Store) {
		return nil, nil
	}
	m, err := readMapping(o, in, size/blockdev.BlockSize, inode.BlocksTo(size))
	if err != nil {
		return nil, err
	}
	e := m.extents()[0]
	if len(e.Checksums) == 0 {
		return nil, nil
	}
	buf := scratch.Get().(*[]byte)
	defer scratch.Put(buf)
	data := (*buf)[:blockdev.BlockSize]
	if err := o.Data.ReadExact(data, dataFile(in), e); err != nil {
		return nil, m.needRepairFor(err)
	}
	format.ClearPastSize(data, e.Start, size)
	e.Condition, e.Checksums = format.Sound, format.Checksums(nil).Append(data)
	return []format.Extent{e}, nil
}

// CommitCutTail follows a cut that has made a file shorter, once the inode is stored.
// Whatever grows the file next will overwrite the rest of its last block. If a crash
// then undid the cut, the old version would be back with other bytes than its copy has.
func CommitCutTail(o inode.Op, in *inode.Inode) error {
	if in.Size%blockdev.BlockSize == 0 || in.OnlineBlocks == 0 {
		return nil
	}
	if err := o.Validate(); err != nil {
		return err
	}
	// No caller can interrupt this, because the next operation would take the cut to be durable.
	o.Apply()
	return o.Store.Node.Commits.Sync(o.Store.Node.Context())
}

// freeTail frees one step's worth of the blocks past a file's end. While more
// are left, the file is flagged and is an orphan. The file's last block, if given, is stored anew in the same edit.
func freeTail(o inode.Op, in *inode.Inode, last ...format.Extent) error {
	if _, err := o.Seq(); err != nil {
		return err
	}
	m, err := readMapping(o, in, inode.BlocksTo(in.Size)-uint64(len(last)), format.MaxFileBlocks)
	if err != nil {
		return err
	}
	for _, e := range m.extents() {
		if from := inode.BlocksTo(in.Size); e.End() > from {
			freeBlocks(o, in, e.Clip(from, e.End()))
		}
	}
	m.replace(last)
	was, is := in.Flags&format.FlagTruncating != 0, m.end < format.MaxFileBlocks
	if was == is {
		return nil
	}
	in.Flags ^= format.FlagTruncating
	switch {
	case in.Nlink == 0: // an orphan in any case
	case is:
		o.Put(format.OrphanKey(in.Ino), nil)
	default:
		o.Delete(format.OrphanKey(in.Ino))
	}
	return nil
}

// FinishPending takes one more step of whatever must be done before a file's
// extents or size change, and has the operation run again.
func FinishPending(o inode.Op, in *inode.Inode) error {
	if err := resolveIntent(o, in); err != nil {
		return err
	}
	return ContinueTruncate(o, in)
}

// ContinueTruncate takes one more step of an unfinished truncate, and has the operation run again.
func ContinueTruncate(o inode.Op, in *inode.Inode) error {
	if in.Flags&format.FlagTruncating == 0 {
		return nil
	}
	if err := freeTail(o, in); err != nil {
		return err
	}
	o.Save(in)
	return inode.ErrAgain
}

// ZeroEnds clears the bytes of a range that do not fill a block: those at its start and at its end.
func ZeroEnds(o inode.Op, in *inode.Inode, from, to uint64) error {
	if err := healBeforeChange(o, in, from, to); err != nil {
		return err
	}
	head := min(to, inode.BlocksTo(from)*blockdev.BlockSize)
	if err := zeroEnd(o, in, from, head); err != nil {
		return err
	}
	return zeroEnd(o, in, max(head, to&^(blockdev.BlockSize-1)), to)
}

// zeroEnd overwrites bytes that lie within one block.
func zeroEnd(o inode.Op, in *inode.Inode, from, to uint64) error {
	if from >= to {
		return nil
	}
	m, err := readMapping(o, in, from/blockdev.BlockSize, from/blockdev.BlockSize+1)
	if err != nil || !m.has(isWritten) {
		return err
	}
	if err := prepareInPlace(o, m, true); err != nil {
		return err
	}
	m, err = readMapping(o, in, m.start, m.end)
	if err != nil {
		return err
	}
	zeroed, err := o.Data.Write(zeros[:to-from], from, dataFile(in), m.extents()[0])
	if err != nil {
		return m.needRepairFor(err)
	}
	m.replace([]format.Extent{zeroed})
	if err := o.SaveNewContents(in, time.Now()); err != nil {
		return err
	}
	o.Apply() // the rest of the operation edits the same extents
	return nil
}
