package draft

import (
	"fmt"
	"strings"

	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of Fixer add, remove and move names.

// Quarantine takes a file whose contents are not whole away from all its names.
func (f *Fixer) Quarantine(ino format.Ino) {
	delete(f.rebuilt, ino)
	f.MoveToLostAndFound(ino, ".damaged")
	f.NewVersion(ino)
}

// MoveToLostAndFound takes away all of an inode's names, and gives it one in
// lost+found.
func (f *Fixer) MoveToLostAndFound(ino format.Ino, suffix string) {
	const maxOldName = 200
	old := ""
	f.draft.Scan(ino.Key(format.TypeBackref, 0, 0), func(k format.Key, _ []byte) bool {
		if name := f.Unlink(ino, LinkOf(k)); name != "" && old == "" {
			old = "-" + name[:min(len(name), maxOldName)]
		}
		return true
	})
	if f.moved[ino] {
		return
	}
	f.moved[ino] = true
	name := fmt.Sprint("#", ino)
	if strings.HasPrefix(old, "-"+name) {
		name, old = strings.TrimSuffix(old[1:], suffix), "" // it has been here before
	}
	dir := f.lostAndFound()
	for name += old; f.draft.Has(f.draft.NameKey(dir, name+suffix)); {
		name = fmt.Sprint("#", ino, ".", f.draft.NewNumber())
	}
	in, _ := f.draft.Inode(ino)
	f.Link(dir, format.Dirent{Name: name + suffix, Ino: ino, Type: in.Type(), Pos: f.draft.NewNumber()})
	f.Update(ino, func(in *format.Inode) { in.Nlink = max(in.Nlink, 1) })
}

// lostAndFound finds or makes the directory. It passes over one that another user could look into.
func (f *Fixer) lostAndFound() format.Ino {
	fresh := f.NewInode(format.Directory)
	for try, name := 1, lostAndFound; ; try, name = try+1, fmt.Sprint(lostAndFound, ".", try) {
		value, taken := f.draft.Get(f.draft.NameKey(format.RootIno, name))
		if !taken {
			ino := format.Ino(f.draft.NewNumber())
			f.draft.Put(InodeKey(ino), fresh.Encode())
			f.Update(ino, nil)
			f.Link(format.RootIno, format.Dirent{Name: name, Ino: ino, Type: format.Directory, Pos: uint64(ino)})
			f.Update(format.RootIno, func(root *format.Inode) { root.Nlink++ })
			return ino
		}
		e, _ := format.ParseName(value) // one that does not decode names no inode
		if in, ok := f.draft.Inode(e.Ino); ok && in.Mode == fresh.Mode && in.UID == fresh.UID {
			return e.Ino
		}
	}
}

// Link writes the three items of a name. Like Unlink, it leaves the link counts to a
// later round.
func (f *Fixer) Link(dir format.Ino, e format.Dirent) {
	l := Link{dir, e.Pos}
	f.draft.Put(f.draft.NameKey(dir, e.Name), e.EncodeName())
	f.draft.Put(l.EntryKey(), e.EncodeEntry())
	f.draft.Put(l.BackrefKey(e.Ino), nil)
	f.Update(dir, nil)
}

// Unlink removes the items of a name, and returns it, or "" if only the back reference was there.
func (f *Fixer) Unlink(ino format.Ino, l Link) (name string) {
	f.draft.Drop(l.BackrefKey(ino))
	e, ok := f.draft.Entry(l)
	if !ok || e.Ino != ino {
		return ""
	}
	f.draft.Drop(f.draft.NameKey(l.Dir, e.Name))
	f.draft.Drop(l.EntryKey())
	f.Update(l.Dir, nil)
	return e.Name
}

// RecordDeletion tells the readers of the index that a file is gone. A
// directory gets no record, as it may have an item in ZoneDeletedDir already.
func (f *Fixer) RecordDeletion(dir format.Ino, e format.Dirent) {
	if e.Type != format.Directory {
		f.draft.Put(format.IndexKey(format.ZoneDeleted, f.draft.NextSeq(), e.Ino), format.Deletion{Type: e.Type, Parent: dir, Name: e.Name}.Encode())
	}
}
