package format

import (
	"encoding/binary"
	"fmt"
	"math"
	"time"

	"github.com/zeebo/blake3"
)

// Ino is an inode number. It is never reused.
type Ino uint64

// RootIno is the root directory.
const RootIno Ino = 1

// Seq orders changes across the volume. It is a hybrid clock: nanoseconds
// since 1970, raised where needed to exceed every number seen before.
type Seq uint64

// SeqAt returns the sequence number of a time, within the range that they have.
func SeqAt(t time.Time) Seq {
	return Seq(max(0, t.Sub(time.Unix(0, 0))))
}

// Time returns about when the sequence number was issued.
func (s Seq) Time() time.Time { return time.Unix(0, int64(s)) }

// Zone is the first part of a key.
type Zone uint8

// Items in the zones up to ZoneInode are guarded by the lock on their zone and
// id. The later zones are the indexes, which share one concurrent-write lock.
const (
	ZoneVolume       Zone = iota + 1 // id: a VolumeItem
	ZoneObject                       // id: an archive object
	ZoneInode                        // id: the inode
	ZoneOrphan                       // id: an inode with no name, or with blocks left to free
	ZoneDeletedDir                   // id: a deleted directory
	ZoneDeleted                      // id: the Seq of a deletion; A: the inode
	ZoneMeta                         // id: the Seq of an inode's last change; A: the inode
	ZoneData                         // id: the Seq of a file's last change of contents; A: the inode
	ZoneTrash                        // id: the Seq of a TypeTrash item; A: its inode; B: its version
	ZoneHeat                         // id: a file; see Heat
	ZoneReleaseOrder                 // id: a class; see ReleasableKey
	ZoneUsage                        // see Usage
	ZoneTrait                        // id: a Trait; A: its value; B: the inode
	ZoneObjectIndex                  // id: a hash of a repo's name; see TypeUnplaced
	ZoneTrashNames                   // id: a directory; see TypeTrashedName
	ZoneHistory                      // id: an inode; see TypePastState
)

// IsIndex reports whether the zone is written under the index lock.
func (z Zone) IsIndex() bool { return z > ZoneInode }

// Type tells apart the items of one inode.
type Type uint8

// The items of an inode, with the meaning of the key's A and B.
const (
	TypeInode   Type = iota + 1
	TypeBackref      // directory, position; see NameChange
	TypeSymlink
	TypeXattr  // hash of the name
	TypeExtent // last block of the file that it covers
	TypeName   // hash of the name
	TypeEntry  // position
	TypeCopy   // see Part
	TypeTrash  // data version
	TypeTruncation
)

// KeySize is the length of every encoded key.
const KeySize = 26

// A Key names an item. Keys sort field by field.
type Key struct {
	ID, A, B uint64
	Zone     Zone
	Type     Type
}

// Append encodes the key as zone, id, type, A, B.
func (k Key) Append(p []byte) []byte {
	p = binary.BigEndian.AppendUint64(append(p, byte(k.Zone)), k.ID)
	p = binary.BigEndian.AppendUint64(append(p, byte(k.Type)), k.A)
	return binary.BigEndian.AppendUint64(p, k.B)
}

// Bytes returns the encoded key.
func (k Key) Bytes() []byte { return k.Append(make([]byte, 0, KeySize+1)) }

// Above returns the least byte string that sorts after the key.
func (k Key) Above() []byte { return append(k.Bytes(), 0) }

// ParseKey is the inverse of Append.
func ParseKey(p []byte) (Key, error) {
	if len(p) != KeySize {
		return Key{}, fmt.Errorf("key of %d bytes: %w", len(p), ErrMalformed)
	}
	u := binary.BigEndian.Uint64
	return Key{Zone: Zone(p[0]), ID: u(p[1:]), Type: Type(p[9]), A: u(p[10:]), B: u(p[18:])}, nil
}

// Less reports whether k sorts before o.
func (k Key) Less(o Key) bool {
	switch {
	case k.Zone != o.Zone:
		return k.Zone < o.Zone
	case k.ID != o.ID:
		return k.ID < o.ID
	case k.Type != o.Type:
		return k.Type < o.Type
	case k.A != o.A:
		return k.A < o.A
	}
	return k.B < o.B
}

// Compare returns -1, 0 or 1 as k sorts before o, with it or after it.
func (k Key) Compare(o Key) int {
	switch {
	case k.Less(o):
		return -1
	case k == o:
		return 0
	}
	return 1
}

// Next returns the following key of the same zone and id. It must not be
// called on the last one.
func (k Key) Next() Key {
	k.B++
	if k.B == 0 {
		k.A++
		if k.A == 0 {
			k.Type++
		}
	}
	return k
}

// EndOfType returns the last key with k's zone, id and type.
func (k Key) EndOfType() Key {
	k.A, k.B = math.MaxUint64, math.MaxUint64
	return k
}

// StartOfID returns the first key with k's zone and id.
func (k Key) StartOfID() Key { return Key{Zone: k.Zone, ID: k.ID} }

// EndOfID returns the last key with k's zone and id.
func (k Key) EndOfID() Key { return Key{Zone: k.Zone, ID: k.ID, Type: math.MaxUint8}.EndOfType() }

// EndOfZone returns the last key of k's zone.
func (k Key) EndOfZone() Key { return Key{Zone: k.Zone, ID: math.MaxUint64}.EndOfID() }

func (k Key) String() string {
	return fmt.Sprintf("%d/%d/%d/%d/%d", k.Zone, k.ID, k.Type, k.A, k.B)
}

// Key returns the key of one of the inode's items.
func (i Ino) Key(t Type, a, b uint64) Key {
	return Key{Zone: ZoneInode, ID: uint64(i), Type: t, A: a, B: b}
}

// OrphanKey returns the key of the empty item that marks an orphan.
func OrphanKey(i Ino) Key { return Key{Zone: ZoneOrphan, ID: uint64(i)} }

// DeletedDirKey returns the key under which a deleted directory keeps its Deletion, so
// that the paths of what was deleted from it can still be built.
func DeletedDirKey(i Ino) Key { return Key{Zone: ZoneDeletedDir, ID: uint64(i)} }

// IndexKey returns the key of an entry in ZoneDeleted, ZoneMeta or ZoneData.
func IndexKey(z Zone, s Seq, i Ino) Key { return Key{Zone: z, ID: uint64(s), A: uint64(i)} }

// A NameKey is a volume's secret for hashing names. Users do not know it, and so
// cannot make two names collide. That is why 128 bits of hash can stand for a name.
type NameKey [32]byte

// Key returns the key of the item that holds a name: TypeName or TypeXattr.
func (n *NameKey) Key(i Ino, t Type, name string) Key {
	var buf [len(n) + MaxName]byte
	sum := blake3.Sum256(append(append(buf[:0], n[:]...), name...))
	return i.Key(t, binary.BigEndian.Uint64(sum[:]), binary.BigEndian.Uint64(sum[8:]))
}
