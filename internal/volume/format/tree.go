package format

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
)

// Table is the first byte of a key in the leader's tree.
type Table uint8

// The tables. Those from TableRegion to TableLongFree are sets of extents, whose keys end
// in the first block and whose values hold the count. TableTotals and all after
// TableGranted exist only with FeatureIndexedTree.
const (
	TableTotals    Table = iota // of each region's free space, and of each level
	TableSegment                // level 0 of the manifest, or without the feature all of it, by segment id
	TableMember                 // by member id
	TableRegion                 // all the space of a region
	TableFree                   // space that no one owns
	TableTree                   // space set aside for the tree's own blocks
	TableGranted                // space that a member may write
	TableLongFree               // the long runs of TableFree, again
	TableLevel                  // the other levels of the manifest, by LevelKey
	TablePurgeable              // the purgeable segments of TableLevel, again
)

// A TreeKey names a record in the leader's tree, in any table before TableLevel.
type TreeKey struct {
	Table  Table
	Member MemberID // in TableGranted
	Region Region   // in the sets of extents, and the totals of free space
	ID     uint64   // a segment id, a member id, a first block or a level
}

// Bytes encodes the key.
func (k TreeKey) Bytes() []byte {
	p := binary.BigEndian.AppendUint64(append(make([]byte, 0, 18), byte(k.Table)), uint64(k.Member))
	return binary.BigEndian.AppendUint64(append(p, byte(k.Region)), k.ID)
}

// ParseTreeKey is the inverse of Bytes.
func ParseTreeKey(p []byte) (TreeKey, error) {
	if len(p) != 18 || Region(p[9]) >= Regions {
		return TreeKey{}, fmt.Errorf("tree key %x: %w", p, ErrMalformed)
	}
	u := binary.BigEndian.Uint64
	return TreeKey{Table: Table(p[0]), Member: MemberID(u(p[1:])), Region: Region(p[9]), ID: u(p[10:])}, nil
}

// EncodeRun returns the value of a record in a set of extents.
func EncodeRun(e blockdev.Extent) []byte { return encoder(nil).uint(e.Count) }

// ParseRun is the inverse of EncodeRun.
func ParseRun(k TreeKey, p []byte) (blockdev.Extent, error) {
	d := decoder{rest: p}
	e := d.extent(blockdev.BlockNo(k.ID))
	return e, d.done("extent record")
}

// MemberID names one run of one node. It is never reused.
type MemberID uint64

// MemberStatus says whether a member is still part of the cluster.
type MemberStatus uint8

// The statuses of a member.
const (
	Active MemberStatus = iota
	// Lost members have been expelled, but are not known to have stopped. They
	// might still write, so their space stays out of use.
	Lost
	// Gone members have left or are dead. Their space is being taken back.
	Gone
)

func (s MemberStatus) String() string { return [...]string{"active", "lost", "gone"}[s] }

// MaxMount is how much of a mount point's path a member record keeps.
const MaxMount = 512

// A Member is the value of a TableMember record.
type Member struct {
	Status MemberStatus
	// Nonce lets a node that repeats its request to join get the same id.
	Nonce uint64
	// LastRequest is the number of the member's last committed request.
	LastRequest uint64
	Agent       bool
	Process     []byte // an encoded process.ID
	Mount       string
	// FirstUnknownIno is the first inode number that a Lost member cannot have known.
	FirstUnknownIno Ino
	// OldestIntent is the oldest generation of Intent under which the member may
	// have writes in flight. It is 0 for a release that records no intents.
	OldestIntent Generation
	// Failed is set on a Gone member that did not leave by itself, on a volume with FeatureDataChecksums.
	// Its record stays until no file's checksums are in doubt through one of its intents.
	Failed bool
}

// Encode returns the record's value.
func (m *Member) Encode() []byte {
	row := encoder(nil).uint(uint64(m.Status)).uint(m.Nonce).uint(m.LastRequest).
		bool(m.Agent).bytes(m.Process).string(m.Mount).uint(uint64(m.FirstUnknownIno))
	if m.OldestIntent != 0 || m.Failed {
		row = row.uint(uint64(m.OldestIntent))
	}
	if m.Failed {
		row = row.bool(true)
	}
	return row
}

// ParseMember is the inverse of Encode.
func ParseMember(p []byte) (Member, error) {
	d := decoder{rest: p}
	status := d.uint()
	d.require(status <= uint64(Gone))
	m := Member{
		Status: MemberStatus(status), Nonce: d.uint(), LastRequest: d.uint(),
		Agent: d.bool(), Process: bytes.Clone(d.bytes()), Mount: d.string(), FirstUnknownIno: Ino(d.uint()),
		OldestIntent: Generation(d.uint()), Failed: d.bool(),
	}
	return m, d.done("member record")
}
