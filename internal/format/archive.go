package format

import (
	"encoding/binary"
	"encoding/hex"
	"math"
	"time"

	"github.com/scout-archive/scout/blockdev"
)

// The items of an object, in ZoneObject, with the meaning of the key's A.
const (
	TypeObject Type = iota + 1
	TypeRef         // entry in the object's table
)

// An ObjectID names an object in a repo. Its first half is the id of its
// items, and is the time at which it was begun, so that objects sort by age.
type ObjectID [16]byte

func (id ObjectID) String() string { return hex.EncodeToString(id[:]) }

// Key returns the key of the object's TypeObject item.
func (id ObjectID) Key() Key {
	return Key{Zone: ZoneObject, ID: binary.BigEndian.Uint64(id[:]), Type: TypeObject}
}

// RefKey returns the key of one of the object's TypeRef items.
func (id ObjectID) RefKey(entry uint32) Key {
	k := id.Key()
	k.Type, k.A = TypeRef, uint64(entry)
	return k
}

// An Object is the value of a TypeObject item.
type Object struct {
	ID   ObjectID
	Repo string
	// Writer is the only node that may add references; 0 once none may. If that
	// node has left the volume, the object has all that it will ever have.
	Writer MemberID
	// Placement is the repo's account of where the object is. It is empty until
	// the object is durable.
	Placement []byte
	Size      uint64
	// Degraded is set once a read has met damage.
	Degraded bool
}

// Encode returns the item's value.
func (o *Object) Encode() []byte {
	return encoder(nil).bytes(o.ID[:]).string(o.Repo).uint(uint64(o.Writer)).bytes(o.Placement).uint(o.Size).bool(o.Degraded)
}

// ParseObject is the inverse of Encode. Placement is a part of p.
func ParseObject(k Key, p []byte) (o Object, err error) {
	d := decoder{rest: p}
	d.fixed(o.ID[:])
	o.Repo, o.Writer, o.Placement, o.Size, o.Degraded = d.string(), MemberID(d.uint()), d.bytes(), d.uint(), d.bool()
	d.require(o.ID.Key() == k && o.Repo != "")
	return o, d.done("object")
}

// A Ref is the value of a TypeRef item: the way back from an object to a Part.
type Ref struct {
	Entry   uint32
	Ino     Ino
	Version DataVersion
	// Bytes is how much of the file the entry holds.
	Bytes uint64
	// Retired is when the Part was removed, because the file was deleted or a
	// newer version was archived. It is zero while the Part exists.
	Retired time.Time
	// Path is the last name of a deleted file.
	Path string
}

// Encode returns the item's value.
func (r *Ref) Encode() []byte {
	return make(encoder, 0, 16).uint(uint64(r.Ino)).uint(uint64(r.Version)).uint(r.Bytes).millis(r.Retired).string(r.Path)
}

// ParseRef is the inverse of Encode.
func ParseRef(k Key, p []byte) (Ref, error) {
	d := decoder{rest: p}
	r := Ref{Entry: uint32(k.A), Ino: Ino(d.uint()), Version: DataVersion(d.uint()), Bytes: d.uint(), Retired: d.millis(), Path: d.string()}
	d.require(k.A <= math.MaxUint32 && k.B == 0 && r.Ino != 0 && r.Version != 0)
	return r, d.done("object reference")
}

func millis(t time.Time) uint64 { return uint64(max(t.UnixMilli(), 0)) }

func (e encoder) millis(t time.Time) encoder { return e.uint(millis(t)) }

func (d *decoder) millis() time.Time {
	v := d.uint()
	if d.require(v <= math.MaxInt64); v == 0 {
		return time.Time{}
	}
	return time.UnixMilli(int64(v))
}

const (
	// MaxRuns is the most runs in one Part.
	MaxRuns = 1024
	// MaxSlots is the most copies of one version of a file.
	MaxSlots = 1 << (64 - slotShift)

	slotShift = 52 // enough bits for MaxFileBlocks
)

// A Run is some bytes of a file with no hole among them.
type Run struct{ Offset, Length uint64 }

// End returns the offset after the run.
func (r Run) End() uint64 { return r.Offset + r.Length }

// A Part is the value of a TypeCopy item: a stretch of one version of a file,
// held by one entry of an object. The parts of a copy follow each other from
// the start of the file, and the copy is whole once it has its Last.
type Part struct {
	Version DataVersion
	// Slot tells apart the copies of one version. The catalogue chooses it.
	Slot uint16
	Repo string
	// Start and End are offsets in the file. Both are on a block, but for the
	// End of the Last part, which is the size of the file.
	Start, End uint64
	Last       bool

	Object ObjectID
	Entry  uint32
	// At is where the part's bytes begin in the object.
	At uint64
	// Runs is all that is not a hole, in order.
	Runs []Run
}

// PartKey returns the key of the part that ends at an offset. A scan from the
// key for offset+1 meets the part that covers offset first.
func PartKey(i Ino, v DataVersion, slot uint16, end uint64) Key {
	return i.Key(TypeCopy, uint64(v), uint64(slot)<<slotShift|(end+blockdev.BlockSize-1)/blockdev.BlockSize)
}

// Key returns the item's key.
func (p *Part) Key(i Ino) Key { return PartKey(i, p.Version, p.Slot, p.End) }

// Bytes returns the sum of the runs.
func (p *Part) Bytes() (n uint64) {
	for _, r := range p.Runs {
		n += r.Length
	}
	return n
}

// Valid reports whether the part keeps the rules of the format.
func (p *Part) Valid() bool {
	onBlock := func(n uint64) bool { return n%blockdev.BlockSize == 0 }
	ok := p.Version != 0 && p.Repo != "" && len(p.Runs) <= MaxRuns && p.End <= MaxFileSize && p.At <= math.MaxInt64 &&
		onBlock(p.Start) && (p.Last || onBlock(p.End)) && (p.Start < p.End || p.Last && p.Start == 0)
	at := p.Start
	for _, r := range p.Runs {
		ok = ok && at <= r.Offset && r.Offset < p.End && r.Length > 0 && r.Length <= p.End-r.Offset &&
			onBlock(r.Offset) && (onBlock(r.Length) || r.End() == p.End)
		at = r.End()
	}
	return ok
}

// Encode returns the item's value.
func (p *Part) Encode() []byte {
	e := make(encoder, 0, 48).string(p.Repo).uint(p.Start).uint(p.End).bool(p.Last).
		bytes(p.Object[:]).uint(uint64(p.Entry)).uint(p.At).uint(uint64(len(p.Runs)))
	at := p.Start
	for _, r := range p.Runs {
		e, at = e.uint(r.Offset-at).uint(r.Length), r.End()
	}
	return e
}

// ParsePart is the inverse of Key and Encode.
func ParsePart(k Key, value []byte) (Part, error) {
	d := decoder{rest: value}
	p := Part{Version: DataVersion(k.A), Slot: uint16(k.B >> slotShift), Repo: d.string(), Start: d.uint(), End: d.uint(), Last: d.bool()}
	d.fixed(p.Object[:])
	p.Entry, p.At = d.uint32(), d.uint()
	count, at := d.uint(), p.Start
	d.require(count <= MaxRuns)
	for ; count > 0 && !d.bad; count-- {
		r := Run{Offset: at + d.uint(), Length: d.uint()}
		p.Runs, at = append(p.Runs, r), r.End()
	}
	d.require(p.Valid() && p.Key(Ino(k.ID)) == k)
	return p, d.done("part of a copy")
}
