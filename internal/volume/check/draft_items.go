package check

import (
	"slices"
	"strings"

	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of draft look up and decode particular items.

func inodeKey(ino format.Ino) format.Key { return ino.Key(format.TypeInode, 0, 0) }

func parseEntry(k format.Key, value []byte) (format.Dirent, error) {
	e, err := format.ParseEntry(k, value)
	if err == nil && (e.Name == "." || e.Name == ".." || strings.ContainsAny(e.Name, "/\x00")) {
		err = format.ErrMalformed
	}
	return e, err
}

// A link is the place of one of an inode's names.
type link struct {
	dir format.Ino
	pos uint64
}

func (l link) entryKey() format.Key { return l.dir.Key(format.TypeEntry, l.pos, 0) }

func (l link) backrefKey(ino format.Ino) format.Key {
	return ino.Key(format.TypeBackref, uint64(l.dir), l.pos)
}

func linkOf(backref format.Key) link { return link{format.Ino(backref.A), backref.B} }

func (d *draft) hasPart(id format.ObjectID, ref format.Ref) (found bool) {
	d.scanParts(ref.Ino, ref.Version, func(p format.Part) { found = found || p.Object == id && p.Entry == ref.Entry })
	return found
}

func (d *draft) extent(k format.Key) (format.Extent, bool) {
	value, ok := d.get(k)
	e, err := format.ParseExtent(k, value)
	return e, ok && err == nil
}

func (d *draft) scanParts(ino format.Ino, v format.DataVersion, fn func(format.Part)) {
	d.scan(format.PartKey(ino, v, 0, 0), func(k format.Key, value []byte) bool {
		if p, err := format.ParsePart(k, value); err == nil && p.Version == v {
			fn(p)
		}
		return k.A == uint64(v)
	})
}

// inode, like entry, takes an item that does not decode as absent.
func (d *draft) inode(ino format.Ino) (format.Inode, bool) {
	value, ok := d.get(inodeKey(ino))
	in, err := format.ParseInode(value)
	return in, ok && err == nil
}

func (d *draft) entry(l link) (format.Dirent, bool) {
	value, ok := d.get(l.entryKey())
	e, err := parseEntry(l.entryKey(), value)
	return e, ok && err == nil
}

func (d *draft) firstLink(ino format.Ino) (l link, ok bool) {
	d.scan(ino.Key(format.TypeBackref, 0, 0), func(k format.Key, _ []byte) bool {
		l, ok = linkOf(k), true
		return false
	})
	return l, ok
}

// path returns as much of one of an inode's paths as can be found. One that is not
// whole starts with "?".
func (d *draft) path(ino format.Ino) string {
	if ino == format.RootIno {
		return "/"
	}
	var names []string
	top := ""
	for seen := map[format.Ino]bool{}; ino != format.RootIno; {
		l, _ := d.firstLink(ino)
		e, ok := d.entry(l)
		if !ok || e.Ino != ino || seen[ino] {
			top = "?"
			break
		}
		seen[ino] = true
		names, ino = append(names, e.Name), l.dir
	}
	if len(names) == 0 {
		return ""
	}
	slices.Reverse(names)
	return top + "/" + strings.Join(names, "/")
}

func (d *draft) pathIn(dir format.Ino, name string) string {
	parent := d.path(dir)
	if parent == "" {
		parent = "?"
	}
	return strings.TrimSuffix(parent, "/") + "/" + name
}

// neverJoined reports whether an id is one that no member has had yet. An item
// that names it would be taken for the work of whoever gets it.
func (d *draft) neverJoined(id format.MemberID) bool { return id >= d.state.Commit.NextMember }

// exposes reports whether a lost member's late write could change what a file holds in an extent.
func (d *draft) exposes(intent format.Intent, e format.Extent) bool {
	if m := d.state.Members[e.ExposedTo]; m != nil && m.Status == format.Lost {
		return true
	}
	m := d.state.Members[intent.Member]
	return m != nil && m.Status == format.Lost && intent.Generation >= m.OldestIntent && intent.Overlaps(e.Start, e.End())
}

func (d *draft) nameKey(dir format.Ino, name string) format.Key {
	return d.super.NameKey.Key(dir, format.TypeName, name)
}

func (d *draft) hasName(l link, name string) bool {
	e, ok := d.entry(l)
	return ok && e.Name == name
}
