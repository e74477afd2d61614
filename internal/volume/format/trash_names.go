package format

import (
	"math"
	"path"
	"strings"
)

// The items of ZoneTrashNames, which lead from a name in a directory to what was deleted under it. The key's
// id is the directory, its B is the deleted inode, and the value is empty. The high half of A is a hash of the name.
const (
	TypeTrashedName Type = iota + 1 // a Trashed with a Name; the low half of A is that of its version
	TypeDeletedName                 // an item of ZoneDeletedDir
)

// MaxIndexedNames is how many of the first names of a path are indexed, where a Trashed has a path for its Name.
const MaxIndexedNames = 8

// TrashNameSpan returns the first and the last key that the items of a name can have.
// Other names may share the span.
func (n *NameKey) TrashNameSpan(dir Ino, t Type, name string) (lo, hi Key) {
	lo = Key{Zone: ZoneTrashNames, ID: uint64(dir), Type: t, A: n.Key(dir, TypeName, name).A &^ math.MaxUint32}
	hi = lo
	hi.A |= math.MaxUint32
	hi.B = math.MaxUint64
	return lo, hi
}

// TrashedNameKeys returns the keys that a record of the trash implies in ZoneTrashNames. A Name that
// is a path has one for each of its beginnings, so that it is found from the directories above it too.
func (n *NameKey) TrashedNameKeys(i Ino, t *Trashed) (keys []Key) {
	if t.Name == "" {
		return nil
	}
	names := strings.SplitN(path.Clean("/" + t.Name)[1:], "/", MaxIndexedNames+1)
	for count := 1; count <= min(len(names), MaxIndexedNames); count++ {
		k, _ := n.TrashNameSpan(t.Parent, TypeTrashedName, strings.Join(names[:count], "/"))
		k.A |= uint64(uint32(t.Version))
		k.B = uint64(i)
		keys = append(keys, k)
	}
	return keys
}

// DeletedNameKey returns the key that a deleted directory implies in ZoneTrashNames.
func (n *NameKey) DeletedNameKey(dir Ino, d Deletion) Key {
	k, _ := n.TrashNameSpan(d.Parent, TypeDeletedName, d.Name)
	k.B = uint64(dir)
	return k
}
