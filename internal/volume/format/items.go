package format

import (
	"bytes"
	"math"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

// A Dirent is one name in a directory. It is stored as three items: TypeName
// finds it by hash, TypeEntry lists it by position, and the inode's
// TypeBackref item leads back to it.
type Dirent struct {
	Name string
	Ino  Ino
	Type FileType
	Pos  uint64
}

// EncodeName returns the value of the TypeName item.
func (e Dirent) EncodeName() []byte {
	return make(encoder, 0, 16).uint(uint64(e.Ino)).fileType(e.Type).uint(e.Pos)
}

// ParseName decodes a TypeName item, which does not hold the name itself.
func ParseName(p []byte) (Dirent, error) {
	d := decoder{rest: p}
	e := Dirent{Ino: Ino(d.uint()), Type: d.fileType(), Pos: d.uint()}
	return e, d.done("directory name")
}

// EncodeEntry returns the value of the TypeEntry item.
func (e Dirent) EncodeEntry() []byte {
	return make(encoder, 0, 12+len(e.Name)).uint(uint64(e.Ino)).fileType(e.Type).string(e.Name)
}

// ParseEntry decodes a TypeEntry item.
func ParseEntry(k Key, p []byte) (Dirent, error) {
	ino, t, name, err := PeekEntry(p)
	return Dirent{Name: string(name), Ino: ino, Type: t, Pos: k.A}, err
}

// PeekEntry is ParseEntry without a copy: the name is a part of p.
func PeekEntry(p []byte) (ino Ino, t FileType, name []byte, err error) {
	d := decoder{rest: p}
	ino, t, name = Ino(d.uint()), d.fileType(), d.bytes()
	d.require(len(name) > 0 && len(name) <= MaxName)
	return ino, t, name, d.done("directory entry")
}

// An Xattr is the value of a TypeXattr item.
type Xattr struct {
	Name  string
	Value []byte
}

// Encode returns the item's value.
func (x Xattr) Encode() []byte { return encoder(nil).string(x.Name).bytes(x.Value) }

// ParseXattr is the inverse of Encode. Value is a part of p.
func ParseXattr(p []byte) (Xattr, error) {
	d := decoder{rest: p}
	x := Xattr{Name: d.string(), Value: d.bytes()}
	d.require(x.Name != "" && len(x.Name) <= MaxName)
	return x, d.done("xattr")
}

// ExtentState says where an extent's bytes are.
type ExtentState uint8

// The states of an extent.
const (
	Written   ExtentState = iota // on the device
	Unwritten                    // has blocks, but reads as zeros
	Offline                      // only in the archive
)

// MaxFileBlocks is the number of blocks in the largest file.
const MaxFileBlocks = MaxFileSize/blockdev.BlockSize + 1

// An Extent maps Count blocks of a file, from block Start.
type Extent struct {
	Start, Count uint64
	State        ExtentState
	At           blockdev.BlockNo // unless Offline
	Copy         DataVersion      // if Offline: the copy that holds the bytes
	// ExposedTo is a member that was lost with an Intent to write to the blocks,
	// or 0. It means nothing once that member is known to have stopped.
	ExposedTo MemberID
	// Only a Written extent has these, and only with FeatureDataChecksums. Checksums
	// is empty for data from before that feature, and for an extent that is Unsettled.
	Condition Condition
	Checksums Checksums
}

// Equal reports whether two extents are the same in every field.
func (e Extent) Equal(o Extent) bool {
	return e.Start == o.Start && e.Count == o.Count && e.State == o.State && e.At == o.At && e.Copy == o.Copy &&
		e.ExposedTo == o.ExposedTo && e.Condition == o.Condition && bytes.Equal(e.Checksums, o.Checksums)
}

// Clip returns the part of the extent between two blocks of the file, which overlap or touch it.
func (e Extent) Clip(start, end uint64) Extent {
	start, end = max(start, e.Start), min(end, e.End())
	if e.State == Written || e.State == Unwritten {
		e.At += blockdev.BlockNo(start - e.Start)
	}
	if len(e.Checksums) > 0 {
		e.Checksums = slices.Clip(e.Checksums[(start-e.Start)*ChecksumSize : (end-e.Start)*ChecksumSize])
	}
	e.Start, e.Count = start, end-start
	return e
}

// End returns the first block of the file after the extent.
func (e Extent) End() uint64 { return e.Start + e.Count }

// Blocks returns the device blocks of an extent that is not Offline.
func (e Extent) Blocks() blockdev.Extent { return blockdev.Extent{Start: e.At, Count: e.Count} }

// Key returns the item's key. It names the last block, so that a scan from
// any block meets the extent that covers it first.
func (e Extent) Key(i Ino) Key { return i.Key(TypeExtent, e.End()-1, 0) }

// Encode returns the item's value.
func (e Extent) Encode() []byte {
	row := make(encoder, 0, 16+len(e.Checksums)).uint(e.Count).uint(uint64(e.State)).uint(uint64(e.At)).uint(uint64(e.Copy))
	switch {
	case e.Condition != Sound || len(e.Checksums) > 0:
		row = row.uint(uint64(e.ExposedTo)).uint(uint64(e.Condition)).bytes(e.Checksums)
	case e.ExposedTo != 0:
		row = row.uint(uint64(e.ExposedTo))
	}
	return row
}

// ParseExtent is the inverse of Key and Encode. Checksums is a part of p.
func ParseExtent(k Key, p []byte) (Extent, error) {
	d := decoder{rest: p}
	count, state := d.uint(), d.uint()
	e := Extent{
		Start: k.A + 1 - count, Count: count, State: ExtentState(state),
		At: blockdev.BlockNo(d.uint()), Copy: DataVersion(d.uint()), ExposedTo: MemberID(d.uint()),
	}
	condition := d.uint()
	e.Condition = Condition(condition)
	d.require(condition == uint64(Sound) || condition <= uint64(Unsettled) && e.State == Written)
	if sums := d.bytes(); len(sums) > 0 {
		e.Checksums = sums
		d.require(e.State == Written && e.Condition != Unsettled && count <= MaxChecksummed && uint64(len(sums)) == count*ChecksumSize)
	}
	d.require(k.A < MaxFileBlocks && count > 0 && count <= k.A+1 && state <= uint64(Offline))
	d.require(uint64(e.At) <= math.MaxUint64-count)
	return e, d.done("extent")
}

// EncodeIndexEntry returns the value of a ZoneMeta or ZoneData item.
func EncodeIndexEntry(t FileType) []byte { return encoder(nil).fileType(t) }

// ParseIndexEntry is the inverse of EncodeIndexEntry.
func ParseIndexEntry(p []byte) (FileType, error) {
	d := decoder{rest: p}
	t := d.fileType()
	return t, d.done("index entry")
}

// A Deletion is the value of a ZoneDeleted or ZoneDeletedDir item: the last name that
// an inode had.
type Deletion struct {
	Type   FileType
	Parent Ino
	Name   string
	// A directory leaves these, so that it can be made again for a file from the trash.
	Mode, UID, GID uint32
}

// Encode returns the item's value.
func (r Deletion) Encode() []byte {
	e := make(encoder, 0, 12+len(r.Name)).fileType(r.Type).uint(uint64(r.Parent)).string(r.Name)
	if r.Mode|r.UID|r.GID != 0 {
		e = e.uint(uint64(r.Mode)).uint(uint64(r.UID)).uint(uint64(r.GID))
	}
	return e
}

// ParseDeletion is the inverse of Encode.
func ParseDeletion(p []byte) (Deletion, error) {
	d := decoder{rest: p}
	r := Deletion{Type: d.fileType(), Parent: Ino(d.uint()), Name: d.string(), Mode: d.uint32(), UID: d.uint32(), GID: d.uint32()}
	return r, d.done("deletion record")
}

// A Position is a place in the change indexes, just after an entry.
type Position struct {
	Seq Seq
	Ino Ino
}

// Less reports whether p comes before o.
func (p Position) Less(o Position) bool { return p.Seq < o.Seq || p.Seq == o.Seq && p.Ino < o.Ino }

// Encode returns the value of ItemExpired or ItemAgent.
func (p Position) Encode() []byte { return encoder(nil).uint(uint64(p.Seq)).uint(uint64(p.Ino)) }

// ParsePosition is the inverse of Encode. No bytes mean the start.
func ParsePosition(p []byte) (Position, error) {
	d := decoder{rest: p}
	pos := Position{Seq: Seq(d.uint()), Ino: Ino(d.uint())}
	return pos, d.done("index position")
}

// SuspectXattr marks a file that a repair has closed to all but root, because its
// contents may be wrong. It holds the owner and mode that the file had, as "UID
// OCTAL".
const SuspectXattr = "trusted.scout.suspect"
