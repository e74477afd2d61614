package format

import (
	"encoding/binary"
	"math/bits"
	"slices"

	"github.com/zeebo/blake3"
)

// The lists of ZoneObjectIndex, with the meaning of the key's A. The key's id is a hash of the
// repo's name, its B is the id of the object's items, and the value is empty. An object that is
// Indexed is in one of the first four lists, and may be in the last two.
const (
	TypeUnplaced     Type = iota + 1 // it has no placement
	TypeUnreferenced                 // it holds file data, and has no reference
	TypeReferenced                   // its LivePercent
	TypeBackupObject                 // the id of the items of its chain's first object
	TypeDamaged                      // it is degraded or lost
	TypeDegraded                     // its DamageKind; it is not lost
)

// ObjectListKey returns the first key that one of a repo's lists can have with some A.
func ObjectListKey(repo string, list Type, a uint64) Key {
	return Key{Zone: ZoneObjectIndex, ID: ItemRepos.RepoKey(repo).A, Type: list, A: a}
}

// ListedObjectKey returns the key of the record that an item of ZoneObjectIndex stands for.
func ListedObjectKey(listed Key) Key { return Key{Zone: ZoneObject, ID: listed.B, Type: TypeObject} }

// A LiveShare is how much of an object has references.
type LiveShare struct {
	// Entries counts the entries that have any, and Bytes is the file data in those.
	Entries, Bytes uint64
	// Measured is what those entries take of the object with their checksums and their share
	// of its table, if a repack has read that table since the last reference was dropped.
	Measured uint64
}

// LivePercent returns a lower bound on the share of the object that a repack would keep, from 0 to 100.
func (o *Object) LivePercent() uint64 {
	live := max(o.Live.Bytes, o.Live.Measured)
	if live >= o.Size {
		return 100
	}
	high, low := bits.Mul64(live, 100)
	percent, _ := bits.Div64(high, low, o.Size)
	return percent
}

// The offsets in an erasure repo's placement between which it has the layout, the first block, the pod
// and the cap, and then the id of the set.
const (
	layoutEnd = 12
	setStart  = 32
	setEnd    = 40
)

// DamageKind is equal for objects of a repo that have the same bad pieces, and each piece in the
// same component. So whichever components fail, the objects of one kind have one margin.
func (o *Object) DamageKind() uint64 {
	var components []byte
	if _, p := SplitPlacement(o.Placement); len(p) >= setEnd && p[0] == 'E' {
		components = slices.Concat(p[:layoutEnd], p[setStart:setEnd])
	}
	sum := blake3.Sum256(encoder(nil).bytes(components).bytes(o.Bad))
	return binary.BigEndian.Uint64(sum[:])
}

// IndexKeys returns the keys that the record implies in ZoneObjectIndex.
func (o *Object) IndexKeys() (keys []Key) {
	if !o.Indexed {
		return nil
	}
	k := ObjectListKey(o.Repo, 0, 0)
	k.B = o.ID.Key().ID
	add := func(list Type, a uint64) {
		k.Type, k.A = list, a
		keys = append(keys, k)
	}
	switch {
	case len(o.Placement) == 0:
		add(TypeUnplaced, 0)
		return keys
	case o.Image != ObjectID{}:
		add(TypeBackupObject, o.Image.Key().ID)
	case o.Live.Entries == 0:
		add(TypeUnreferenced, 0)
	default:
		add(TypeReferenced, o.LivePercent())
	}
	if o.Degraded || o.Lost {
		add(TypeDamaged, 0)
	}
	if o.Degraded && !o.Lost {
		add(TypeDegraded, o.DamageKind())
	}
	return keys
}

// An IndexProgress is the value of ItemIndexProgress: how far the archive's indexes have been built for
// the items that a volume had before FeatureArchiveIndex. Those are its objects, its deleted directories
// and its trash, in the order of their keys. The zero value, like no item, is the start.
type IndexProgress struct {
	// Last is the key up to which all is done.
	Last Key
}

// IndexComplete is the progress from which on readers may rely on the indexes.
func IndexComplete() IndexProgress { return IndexProgress{Key{Zone: ZoneTrash}.EndOfZone()} }

// Covers reports whether the item with a key must be in the indexes.
func (p IndexProgress) Covers(k Key) bool { return !p.Last.Less(k) }

// Encode returns the item's value.
func (p IndexProgress) Encode() []byte { return encoder(nil).bytes(p.Last.Bytes()) }

// ParseIndexProgress is the inverse of Encode. No bytes mean the start.
func ParseIndexProgress(p []byte) (IndexProgress, error) {
	if len(p) == 0 {
		return IndexProgress{}, nil
	}
	d := decoder{rest: p}
	last, err := ParseKey(d.bytes())
	d.require(err == nil && IndexComplete().Covers(last))
	return IndexProgress{last}, d.done("progress of the archive's indexes")
}
