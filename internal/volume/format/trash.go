package format

import "time"

// A Trashed is the value of a TypeTrash item: contents that had a copy when
// they were overwritten or deleted. Their parts stay for as long as it does.
type Trashed struct {
	Version DataVersion
	// At is when. It is also the item's place in ZoneTrash.
	At    Seq
	Size  uint64
	Mtime time.Time
	// Hidden is set once the contents have been restored or are being dropped.
	Hidden bool

	// UID is always set, and the rest if the file was deleted, in the item of its highest version.
	// Its xattrs outlive it too. Name is a whole path if the directory is not known.
	Mode, UID, GID uint32
	Parent         Ino
	Name           string
}

// TrashKey returns the key of a TypeTrash item.
func TrashKey(i Ino, v DataVersion) Key { return i.Key(TypeTrash, uint64(v), 0) }

// IndexKey returns the key of the empty item in ZoneTrash.
func (t *Trashed) IndexKey(i Ino) Key {
	return Key{Zone: ZoneTrash, ID: uint64(t.At), A: uint64(i), B: uint64(t.Version)}
}

// Encode returns the item's value.
func (t *Trashed) Encode() []byte {
	return make(encoder, 0, 40+len(t.Name)).uint(uint64(t.At)).uint(t.Size).time(t.Mtime, time.Unix(0, 0)).bool(t.Hidden).
		uint(uint64(t.Mode)).uint(uint64(t.UID)).uint(uint64(t.GID)).uint(uint64(t.Parent)).string(t.Name)
}

// ParseTrashed is the inverse of Encode.
func ParseTrashed(k Key, p []byte) (Trashed, error) {
	d := decoder{rest: p}
	t := Trashed{
		Version: DataVersion(k.A), At: Seq(d.uint()), Size: d.uint(), Mtime: d.time(time.Unix(0, 0)), Hidden: d.bool(),
		Mode: d.uint32(), UID: d.uint32(), GID: d.uint32(), Parent: Ino(d.uint()), Name: d.string(),
	}
	d.require(t.Version != 0 && t.At != 0 && k.B == 0 && t.Size <= MaxFileSize)
	return t, d.done("record of the trash")
}
