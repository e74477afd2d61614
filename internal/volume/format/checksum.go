package format

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// ChecksumSize is the bytes that one block's checksum takes.
	ChecksumSize = 4
	// MaxChecksummed is the most blocks in a stored extent that has checksums. Writers
	// cut such extents at its multiples, so that an overwrite rewrites only a small item.
	MaxChecksummed = 128
)

// Checksums has the checksum of each of some blocks of a file, in order. It is never changed in place.
//
// A block's checksum is the low 32 bits of its XXH3-64. In a file's last block, the bytes
// past the size count as zeros. They are undefined, and an append changes them before its
// commit, so the committed checksum must not depend on them.
type Checksums []byte

// Append adds the checksums of some whole blocks, whose bytes past the file's size are zeros.
func (c Checksums) Append(blocks []byte) Checksums {
	for ; len(blocks) > 0; blocks = blocks[blockdev.BlockSize:] {
		c = binary.LittleEndian.AppendUint32(c, checksum(blocks[:blockdev.BlockSize]))
	}
	return c
}

func checksum(block []byte) uint32 { return uint32(xxh3.Hash(block)) }

// ClearPastSize zeroes what lies past a file's size in some of its blocks, of which first is the first.
func ClearPastSize(blocks []byte, first, size uint64) {
	clear(blocks[min(size-min(size, first*blockdev.BlockSize), uint64(len(blocks))):])
}

// Accepts reports whether data may be what the extent holds in one block of a file
// of some size. An extent with no checksums accepts anything.
func (e *Extent) Accepts(block uint64, data []byte, size uint64) bool {
	if len(e.Checksums) == 0 {
		return true
	}
	want := binary.LittleEndian.Uint32(e.Checksums[(block-e.Start)*ChecksumSize:])
	if checksum(data[:blockdev.BlockSize]) == want {
		return true
	}
	if block != size/blockdev.BlockSize {
		return false
	}
	var padded [blockdev.BlockSize]byte
	copy(padded[:size%blockdev.BlockSize], data)
	return checksum(padded[:]) == want
}

// AcceptsAll is Accepts for all the extent's blocks, which data begins with.
func (e *Extent) AcceptsAll(data []byte, size uint64) bool {
	for block := e.Start; block < e.End(); block++ {
		if !e.Accepts(block, data[(block-e.Start)*blockdev.BlockSize:], size) {
			return false
		}
	}
	return true
}

// A Condition is what is recorded about the bytes of a written extent.
type Condition uint8

// The conditions of an extent.
const (
	// Sound blocks are not known to be damaged.
	Sound Condition = iota
	// Bad blocks failed their checksums, or could not be read, when they were last examined.
	Bad
	// Unsettled blocks have lost their checksums, because a node failed while it might have been overwriting them.
	Unsettled
)

// FlagOverwritten is set once a file has had an Intent with a range, on a volume with
// FeatureDataChecksums. Only then does the intent have a place under TraitUnsettled.
const FlagOverwritten InodeFlags = 1 << 10

// Count adds an extent to the inode's counts of blocks.
func (i *Inode) Count(e *Extent) { i.addBlocks(e, e.Count) }

// Uncount undoes Count.
func (i *Inode) Uncount(e *Extent) { i.addBlocks(e, -e.Count) }

func (i *Inode) addBlocks(e *Extent, blocks uint64) {
	if e.State == Offline {
		i.OfflineBlocks += blocks
	} else {
		i.OnlineBlocks += blocks
	}
	switch e.Condition {
	case Bad:
		i.BadBlocks += blocks
	case Unsettled:
		i.UnsettledBlocks += blocks
	}
}

// ForgetDevice drops what an inode says about the blocks and the members of its volume, but for the counts of online and offline blocks.
func (i *Inode) ForgetDevice() {
	i.Intent = Intent{}
	i.Flags &^= FlagOverwritten
	i.BadBlocks, i.UnsettledBlocks = 0, 0
}

// MayDifferFromChecksums reports whether blocks in the range of the file's intent could differ from their
// checksums, if its member failed while it was in force. A version that has a copy is never overwritten.
func (i *Inode) MayDifferFromChecksums() bool {
	return i.listsIntent() && i.ArchivedVersion != i.DataVersion
}

func (i *Inode) listsIntent() bool {
	return i.Flags&FlagOverwritten != 0 && i.Intent.Start < i.Intent.End
}

// IntentClass returns the value of TraitUnsettled for the intents of one member and generation.
func IntentClass(m MemberID, g Generation) uint64 { return uint64(m)<<32 | uint64(g) }

func (i *Inode) addChecksumTraits(ts *Traits) {
	if i.BadBlocks > 0 && i.Nlink > 0 {
		ts.add(TraitDamaged, 0)
	}
	switch {
	case i.UnsettledBlocks > 0:
		ts.add(TraitUnsettled, 0)
	case i.listsIntent():
		ts.add(TraitUnsettled, IntentClass(i.Intent.Member, i.Intent.Generation))
	}
}
