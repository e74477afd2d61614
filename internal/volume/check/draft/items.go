package draft

import (
	"slices"
	"strings"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of Draft look up and decode particular items.

// InodeKey returns the key of an inode itself.
func InodeKey(ino format.Ino) format.Key { return ino.Key(format.TypeInode, 0, 0) }

// ParseEntry decodes a directory entry, and refuses a name that no directory can hold.
func ParseEntry(k format.Key, value []byte) (format.Dirent, error) {
	e, err := format.ParseEntry(k, value)
	if err == nil && (e.Name == "." || e.Name == ".." || strings.ContainsAny(e.Name, "/\x00")) {
		err = format.ErrMalformed
	}
	return e, err
}

// A Link is the place of one of an inode's names.
type Link struct {
	Dir format.Ino
	Pos uint64
}

// EntryKey returns the key of the directory's entry.
func (l Link) EntryKey() format.Key { return l.Dir.Key(format.TypeEntry, l.Pos, 0) }

// BackrefKey returns the key of the inode's back reference to that entry.
func (l Link) BackrefKey(ino format.Ino) format.Key {
	return ino.Key(format.TypeBackref, uint64(l.Dir), l.Pos)
}

// LinkOf returns the place that a back reference names.
func LinkOf(backref format.Key) Link { return Link{format.Ino(backref.A), backref.B} }

// HasPart reports whether a file has the part that an object's reference implies.
func (d *Draft) HasPart(id format.ObjectID, ref format.Ref) (found bool) {
	d.ScanParts(ref.Ino, ref.Version, func(p format.Part) { found = found || p.Object == id && p.Entry == ref.Entry })
	return found
}

// Extent takes an item that does not decode as absent.
func (d *Draft) Extent(k format.Key) (format.Extent, bool) {
	value, ok := d.Get(k)
	e, err := format.ParseExtent(k, value)
	return e, ok && err == nil
}

// ScanParts shows fn the parts of one version of a file.
func (d *Draft) ScanParts(ino format.Ino, v format.DataVersion, fn func(format.Part)) {
	d.Scan(format.PartKey(ino, v, 0, 0), func(k format.Key, value []byte) bool {
		if p, err := format.ParsePart(k, value); err == nil && p.Version == v {
			fn(p)
		}
		return k.A == uint64(v)
	})
}

// Inode, like Entry, takes an item that does not decode as absent.
func (d *Draft) Inode(ino format.Ino) (format.Inode, bool) {
	value, ok := d.Get(InodeKey(ino))
	in, err := format.ParseInode(value)
	return in, ok && err == nil
}

// Entry returns the directory entry at a place.
func (d *Draft) Entry(l Link) (format.Dirent, bool) {
	value, ok := d.Get(l.EntryKey())
	e, err := ParseEntry(l.EntryKey(), value)
	return e, ok && err == nil
}

// FirstLink returns the place of an inode's first back reference.
func (d *Draft) FirstLink(ino format.Ino) (l Link, ok bool) {
	d.Scan(ino.Key(format.TypeBackref, 0, 0), func(k format.Key, _ []byte) bool {
		l, ok = LinkOf(k), true
		return false
	})
	return l, ok
}

// Path returns as much of one of an inode's paths as can be found. One that is not
// whole starts with "?".
func (d *Draft) Path(ino format.Ino) string {
	if ino == format.RootIno {
		return "/"
	}
	var names []string
	top := ""
	for seen := map[format.Ino]bool{}; ino != format.RootIno; {
		l, _ := d.FirstLink(ino)
		e, ok := d.Entry(l)
		if !ok || e.Ino != ino || seen[ino] {
			top = "?"
			break
		}
		seen[ino] = true
		names, ino = append(names, e.Name), l.Dir
	}
	if len(names) == 0 {
		return ""
	}
	slices.Reverse(names)
	return top + "/" + strings.Join(names, "/")
}

// PathIn returns the path of a name in a directory, as far as it can be found.
func (d *Draft) PathIn(dir format.Ino, name string) string {
	parent := d.Path(dir)
	if parent == "" {
		parent = "?"
	}
	return strings.TrimSuffix(parent, "/") + "/" + name
}

// NeverJoined reports whether an id is one that no member has had yet. An item
// that names it would be taken for the work of whoever gets it.
func (d *Draft) NeverJoined(id format.MemberID) bool { return id >= d.State.Commit.NextMember }

// Interrupted reports whether an intent was in force at the last commit, so that blocks may have been overwritten under it since.
func (d *Draft) Interrupted(intent format.Intent) bool {
	m := d.State.Members[intent.Member]
	return m != nil && (m.Status != format.Gone || m.Failed) && intent.Generation >= m.OldestIntent
}

// Exposes reports whether a lost member's late write could change what a file holds in an extent.
func (d *Draft) Exposes(intent format.Intent, e format.Extent) bool {
	if m := d.State.Members[e.ExposedTo]; m != nil && m.Status == format.Lost {
		return true
	}
	m := d.State.Members[intent.Member]
	return m != nil && m.Status == format.Lost && intent.Generation >= m.OldestIntent && intent.Overlaps(e.Start, e.End())
}

// NameKey returns the key by which a name is looked up.
func (d *Draft) NameKey(dir format.Ino, name string) format.Key {
	return d.Super.NameKey.Key(dir, format.TypeName, name)
}

// HasName reports whether the entry at a place has a name.
func (d *Draft) HasName(l Link, name string) bool {
	e, ok := d.Entry(l)
	return ok && e.Name == name
}

// BlocksTo returns how many blocks it takes to hold a size.
func BlocksTo(size uint64) uint64 { return (size + blockdev.BlockSize - 1) / blockdev.BlockSize }
