package format

import (
	"encoding/binary"
	"encoding/hex"
	"math"
	"time"
)

// The items of an object, in ZoneObject, with the meaning of the key's A.
const (
	TypeObject Type = iota + 1
	TypeRef         // entry in the object's table; B is the inode
)

// An ObjectID names an object in a repo. Its first half is the id of its
// items, and is the time at which it was begun, so that objects sort by age.
type ObjectID [16]byte

func (id ObjectID) String() string { return hex.EncodeToString(id[:]) }

// Key returns the key of the object's TypeObject item.
func (id ObjectID) Key() Key {
	return Key{Zone: ZoneObject, ID: binary.BigEndian.Uint64(id[:]), Type: TypeObject}
}

// FirstObjectID returns the least id whose items have the id of a key.
func FirstObjectID(k Key) (id ObjectID) {
	binary.BigEndian.PutUint64(id[:], k.ID)
	return id
}

// RefKey returns the key of one of the object's TypeRef items.
func (id ObjectID) RefKey(entry uint32, i Ino) Key {
	k := id.Key()
	k.Type, k.A, k.B = TypeRef, uint64(entry), uint64(i)
	return k
}

// Begun returns when the object was begun, by its writer's clock.
func (id ObjectID) Begun() time.Time { return time.Unix(0, int64(id.Key().ID)) }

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
	// Lost is set once it has been found to have too few pieces to be read.
	Lost bool
	// BackupChain is set if the object is part of a metadata backup. It is the first
	// object of that backup's chain.
	Image ObjectID
	// Dropped is when it last lost a reference. A metadata backup from before then may
	// still need it.
	Dropped Seq
	// Held keeps the object whole, because a repair had to forget what an entry is for.
	Held bool
	// Bad has the numbers of the pieces that its write left out, or that have been found damaged.
	Bad []uint8
	// Checked is set once all of it has been read back. It is when the repo had
	// last changed the object by then, so a later change shows.
	Checked time.Time
	// Successors are the objects to which restored files have moved from this one.
	// Its table names the inodes that they were restored from, and so cannot lead to them.
	Successors []ObjectID
	// Indexed is set once the object is in ZoneObjectIndex and in its repo's totals. Only then is Live kept.
	Indexed bool
	Live    LiveShare
}

// Counted reports whether the object is in its repo's RepoUse.
func (o *Object) Counted() bool { return len(o.Placement) > 0 && o.Image == ObjectID{} }

// IsGarbage reports whether the record says only that whatever the repo has of the
// object may be deleted: the object is not durable, and no node is writing it.
func (o *Object) IsGarbage() bool { return len(o.Placement) == 0 && o.Writer == 0 }

// Encode returns the item's value.
func (o *Object) Encode() []byte {
	later := encoder(nil).nanos(o.Checked).uint(uint64(len(o.Successors)))
	for _, id := range o.Successors {
		later = later.objectID(id)
	}
	later = later.unlessZero(encoder(nil).bool(o.Indexed).uint(o.Live.Entries).uint(o.Live.Bytes).uint(o.Live.Measured))
	return encoder(nil).bytes(o.ID[:]).string(o.Repo).uint(uint64(o.Writer)).bytes(o.Placement).uint(o.Size).bool(o.Degraded).
		bool(o.Lost).objectID(o.Image).uint(uint64(o.Dropped)).bool(o.Held).bytes(o.Bad).unlessZero(later)
}

// ParseObject is the inverse of Encode. Placement is a part of p.
func ParseObject(k Key, p []byte) (o Object, err error) {
	d := decoder{rest: p}
	d.fixed(o.ID[:])
	o.Repo, o.Writer, o.Placement, o.Size, o.Degraded = d.string(), MemberID(d.uint()), d.bytes(), d.uint(), d.bool()
	o.Lost, o.Image, o.Dropped, o.Held = d.bool(), d.objectID(), Seq(d.uint()), d.bool()
	o.Bad = append(o.Bad, d.bytes()...)
	o.Checked = d.nanos()
	for range d.count() {
		o.Successors = append(o.Successors, d.objectID())
	}
	o.Indexed, o.Live = d.bool(), LiveShare{Entries: d.uint(), Bytes: d.uint(), Measured: d.uint()}
	d.require(o.ID.Key() == k && o.Repo != "")
	return o, d.done("object")
}

// objectID stores the zero id as an empty string.
func (e encoder) objectID(id ObjectID) encoder {
	if id == (ObjectID{}) {
		return e.bytes(nil)
	}
	return e.bytes(id[:])
}

func (d *decoder) objectID() (id ObjectID) {
	p := d.bytes()
	d.require(len(p) == copy(id[:], p) && len(p)%len(id) == 0)
	return id
}

// A Ref is the value of a TypeRef item: the way back from an object to a Part.
// An entry has two while a file that was restored shares it with the trash.
type Ref struct {
	Entry   uint32
	Ino     Ino
	Version DataVersion
	// Bytes is how much of the file the entry holds.
	Bytes uint64
}

// Encode returns the item's value.
func (r *Ref) Encode() []byte { return make(encoder, 0, 8).uint(uint64(r.Version)).uint(r.Bytes) }

// ParseRef is the inverse of Encode.
func ParseRef(k Key, p []byte) (Ref, error) {
	d := decoder{rest: p}
	r := Ref{Entry: uint32(k.A), Ino: Ino(k.B), Version: DataVersion(d.uint()), Bytes: d.uint()}
	d.require(k.A <= math.MaxUint32 && r.Ino != 0 && r.Version != 0)
	return r, d.done("object reference")
}
