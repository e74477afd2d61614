package recovery

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/scout-archive/scout/archive/internal/object"
	"github.com/scout-archive/scout/internal/volume/format"
)

func entryKey(e *object.Entry) []byte {
	return binary.BigEndian.AppendUint32(append(inoKey(e.Ino), e.Part.Object[:]...), e.Part.Entry)
}

// encodeEntry adds an entry's object and repo to what a table has of it.
func encodeEntry(e *object.Entry) []byte {
	row := binary.BigEndian.AppendUint32(bytes.Clone(e.Part.Object[:]), e.Part.Entry)
	return e.Append(append(append(row, e.Part.Repo...), 0))
}

func decodeEntry(row []byte) (object.Entry, error) {
	const idSize = len(format.ObjectID{})
	name, fields, _ := bytes.Cut(row[idSize+4:], []byte{0})
	e, err := object.ParseEntry(fields)
	e.Part.Object = format.ObjectID(row)
	e.Part.Entry = binary.BigEndian.Uint32(row[idSize:])
	e.Part.Repo = string(name)
	return e, err
}

// contents is what the repos hold of one version of a file.
type contents struct {
	version format.DataVersion
	entries []object.Entry
	// copies is the whole ones, each in another repo.
	copies [][]object.Entry
}

// lastEntry returns the entry that says most recently what the file was like.
func (c *contents) lastEntry() *object.Entry { return &c.copies[0][len(c.copies[0])-1] }

// parts gives the copies to a version of an inode.
func (c *contents) parts(to format.Label) (parts []format.Part) {
	for slot, entries := range c.copies {
		for _, e := range entries {
			p := e.Part
			if written := (format.Label{Ino: e.Ino, Version: p.Version}); written != to {
				p.Origin = written
			}
			p.Version = to.Version
			p.Slot = uint16(slot)
			parts = append(parts, p)
		}
	}
	return parts
}

// versions returns what the repos hold of a file, oldest first. Contents that
// were restored belong to the file that has them as an alias.
func (b *builder) versions(ino format.Ino, aliases []format.Alias) ([]*contents, error) {
	found := map[format.DataVersion]*contents{}
	add := func(from format.Ino, as func(format.Label) format.DataVersion) error {
		for _, row := range b.scratch.rows(entries, from) {
			e, err := decodeEntry(row)
			if err != nil {
				return err
			}
			if version := as(format.Label{Ino: from, Version: e.Part.Version}); version != 0 && b.isListed(e.Part.Object) {
				found[version] = cmp.Or(found[version], &contents{version: version})
				found[version].entries = append(found[version].entries, e)
			}
		}
		return nil
	}
	err := add(ino, func(l format.Label) format.DataVersion {
		if b.aliased[l] && b.hasNoRecord(ino) || slices.ContainsFunc(aliases, func(a format.Alias) bool { return a.Origin == l }) {
			return 0
		}
		return l.Version
	})
	for _, a := range aliases {
		err = cmp.Or(err, add(a.Origin.Ino, func(l format.Label) format.DataVersion {
			if l != a.Origin {
				return 0
			}
			return a.Version
		}))
	}
	all := slices.SortedFunc(maps.Values(found), func(x, y *contents) int { return cmp.Compare(x.version, y.version) })
	for _, c := range all {
		for _, r := range b.config.Repos {
			if whole := b.wholeCopyIn(c.entries, r); whole != nil {
				c.copies = append(c.copies, whole)
			}
		}
	}
	return all, err
}

// wholeCopy finds entries in one repo that follow each other from the start of a file to its end.
// A copy that a crash interrupted has no last part, and must not pass for a shorter file. A write that
// was repeated, or a repack, leaves several ways, of which it takes the newest.
func wholeCopy(all []object.Entry, repo string) []object.Entry {
	var mine []*object.Entry
	for i := range all {
		if all[i].Part.Repo == repo {
			mine = append(mine, &all[i])
		}
	}
	slices.SortFunc(mine, func(a, b *object.Entry) int {
		return cmp.Or(cmp.Compare(b.Part.Start, a.Part.Start), bytes.Compare(a.Part.Object[:], b.Part.Object[:]))
	})
	// From the end backwards, onward gets the newest entry at each offset that leads to the end.
	onward := map[uint64]*object.Entry{}
	for _, e := range mine {
		if next := onward[e.Part.End]; e.Part.Last || next != nil && next.Size == e.Size {
			onward[e.Part.Start] = e
		}
	}
	var whole []object.Entry
	for e := onward[0]; e != nil; e = onward[e.Part.End] {
		whole = append(whole, *e)
		if e.Part.Last {
			return whole
		}
	}
	return nil
}
