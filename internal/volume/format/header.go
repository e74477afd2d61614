package format

import (
	"bytes"
	"math"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
)

// Version is the format that this build reads and writes.
const Version = 1

// The header is the first MiB of a device. Every block in it but the
// heartbeats has a second copy, CopyDistance blocks on.
const (
	HeaderBlocks = 256
	CopyDistance = 128

	// Slots is how many leaders can have a claim at once: the current one,
	// and those before it that are not yet known to have stopped.
	Slots = 16

	SuperBlock      blockdev.BlockNo = 0
	ClaimBlocks     blockdev.BlockNo = 1                      // one a slot
	CommitBlocks    blockdev.BlockNo = ClaimBlocks + Slots    // two a slot
	HeartbeatBlocks blockdev.BlockNo = CommitBlocks + 2*Slots // one a slot
)

// The kinds of the header's blocks. Package blockdev has those of the tree and the
// segments, which follow them.
const (
	KindSuper blockdev.Kind = iota + 1
	KindClaim
	KindHeartbeat
	KindCommit
)

// KindLog is the kind of the blocks of a log.
const KindLog blockdev.Kind = 7

// Role says which regions a device holds.
type Role uint8

// The roles of a device.
const (
	RoleWhole Role = iota
	RoleData
	RoleMeta
)

// A Super is the superblock. Mkfs writes it, and only an upgrade changes it.
type Super struct {
	Version uint64
	// Features has a bit for each feature that a reader must know.
	Features   Features
	Role       Role
	ClusterKey [32]byte
	NameKey    NameKey
	// ArchiveID marks the repos that the volume writes to.
	ArchiveID [16]byte
	// MetaPath is where mkfs found the metadata device, if there is one.
	MetaPath string
}

// Encode returns the block's payload.
func (s *Super) Encode() []byte {
	return encoder(nil).uint(s.Version).uint(uint64(s.Features)).uint(uint64(s.Role)).
		bytes(s.ClusterKey[:]).bytes(s.NameKey[:]).bytes(s.ArchiveID[:]).string(s.MetaPath)
}

// ParseSuper is the inverse of Encode. Of another version it reads only the number.
func ParseSuper(p []byte) (Super, error) {
	d := decoder{rest: p}
	s := Super{Version: d.uint()}
	if s.Version == Version {
		s.Features = Features(d.uint())
		role := d.uint()
		d.require(role <= uint64(RoleMeta))
		s.Role = Role(role)
		d.fixed(s.ClusterKey[:])
		d.fixed(s.NameKey[:])
		d.fixed(s.ArchiveID[:])
		s.MetaPath = d.string()
	}
	return s, d.done("superblock")
}

// Term numbers the leaders of a volume.
type Term uint64

// MaxClaimExtents is how many extents always fit in a claim.
const MaxClaimExtents = 160

// A Claim is a leader's notice to all others, written to its slot on the device. A
// leader that finds a claim with a higher term has been deposed. The zero Claim is an
// unused slot.
type Claim struct {
	Term Term
	// Released says that the owner has stopped writing for good.
	Released bool
	// Owner is the encoded process.ID of the leader.
	Owner []byte
	// Nonce is that of the leader's own member record.
	Nonce uint64
	// Space is where the owner may write tree blocks.
	Space []blockdev.Extent
}

// Encode returns the block's payload.
func (c *Claim) Encode() []byte {
	e := encoder(nil).uint(uint64(c.Term)).bool(c.Released).bytes(c.Owner).uint(c.Nonce).uint(uint64(len(c.Space)))
	for _, x := range c.Space {
		e = e.uint(uint64(x.Start)).uint(x.Count)
	}
	return e
}

// ParseClaim is the inverse of Encode.
func ParseClaim(p []byte) (Claim, error) {
	d := decoder{rest: p}
	c := Claim{Term: Term(d.uint()), Released: d.bool(), Owner: bytes.Clone(d.bytes()), Nonce: d.uint()}
	n := d.uint()
	d.require(n <= MaxClaimExtents)
	for ; n > 0 && !d.bad; n-- {
		c.Space = append(c.Space, d.extent(blockdev.BlockNo(d.uint())))
	}
	return c, d.done("claim")
}

func (d *decoder) extent(start blockdev.BlockNo) blockdev.Extent {
	e := blockdev.Extent{Start: start, Count: d.uint()}
	d.require(e.Count > 0 && e.Count <= math.MaxUint64-uint64(start))
	return e
}

// Region is one of the two kinds of space.
type Region uint8

// The regions.
const (
	Meta Region = iota
	Data
	Regions // how many there are
)

func (r Region) String() string { return [...]string{"metadata", "data"}[r] }

// A Commit makes a tree current. The one with the highest term and number wins.
type Commit struct {
	Term   Term
	Number uint64
	Root   btree.Ref
	// Edits is the newest changes of the tree, which its nodes do not have yet.
	Edits TreeEdits

	// DeviceBlocks is the size of each region's device, as far as it is used.
	DeviceBlocks [Regions]uint64
	// NextNumber starts the next batch of inode numbers, positions and ids.
	NextNumber uint64
	NextMember MemberID
	// NextOrder is the place in level 0 of the next segment.
	NextOrder uint64
	// LastSeq is the highest Seq in any segment.
	LastSeq Seq
	// Coordinator names the etcd that elects leaders; empty with no node mounted.
	Coordinator string
	// Retired gives for each slot the last term whose owner is known to have stopped.
	Retired [Slots]Term
	// Log is where the commits that follow may be appended, in tree space; empty for nowhere.
	Log blockdev.Extent
}

// After reports whether c is newer than o.
func (c *Commit) After(o *Commit) bool {
	return c.Term > o.Term || c.Term == o.Term && c.Number > o.Number
}

// Encode returns the block's payload.
func (c *Commit) Encode() []byte {
	e := encoder(nil).uint(uint64(c.Term)).uint(c.Number).bytes(c.Root.Append(nil)).
		uint(c.DeviceBlocks[Meta]).uint(c.DeviceBlocks[Data]).
		uint(c.NextNumber).uint(uint64(c.NextMember)).uint(c.NextOrder).uint(uint64(c.LastSeq)).
		string(c.Coordinator)
	for _, t := range c.Retired {
		e = e.uint(uint64(t))
	}
	e = e.string(string(c.Edits))
	if c.Log.Count == 0 {
		return e
	}
	return e.uint(uint64(c.Log.Start)).uint(c.Log.Count)
}

// ParseCommit is the inverse of Encode.
func ParseCommit(p []byte) (Commit, error) {
	d := decoder{rest: p}
	c := Commit{Term: Term(d.uint()), Number: d.uint()}
	root, err := btree.ParseRef(d.bytes())
	d.require(err == nil)
	c.Root = root
	c.DeviceBlocks = [Regions]uint64{d.uint(), d.uint()}
	c.NextNumber, c.NextMember, c.NextOrder, c.LastSeq = d.uint(), MemberID(d.uint()), d.uint(), Seq(d.uint())
	c.Coordinator = d.string()
	for i := range c.Retired {
		c.Retired[i] = Term(d.uint())
	}
	c.Edits = TreeEdits(d.string())
	c.Log = blockdev.Extent{Start: blockdev.BlockNo(d.uint()), Count: d.uint()}
	d.require(c.Log.Count <= MaxLogBlocks && (c.Log.Count > 0 || c.Log.Start == 0))
	return c, d.done("commit block")
}
