package check

import (
	"fmt"
	"strings"

	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods of fixer add, remove and move names.

// quarantine takes a file whose contents are not whole away from all its names.
func (f *fixer) quarantine(ino format.Ino) {
	delete(f.rebuilt, ino)
	f.moveToLostAndFound(ino, ".damaged")
	f.newVersion(ino)
}

// moveToLostAndFound takes away all of an inode's names, and gives it one in
// lost+found.
func (f *fixer) moveToLostAndFound(ino format.Ino, suffix string) {
	const maxOldName = 200
	old := ""
	f.draft.scan(ino.Key(format.TypeBackref, 0, 0), func(k format.Key, _ []byte) bool {
		if name := f.unlink(ino, linkOf(k)); name != "" && old == "" {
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
	for name += old; f.draft.has(f.draft.nameKey(dir, name+suffix)); {
		name = fmt.Sprint("#", ino, ".", f.draft.newNumber())
	}
	in, _ := f.draft.inode(ino)
	f.link(dir, format.Dirent{Name: name + suffix, Ino: ino, Type: in.Type(), Pos: f.draft.newNumber()})
	f.update(ino, func(in *format.Inode) { in.Nlink = max(in.Nlink, 1) })
}

// lostAndFound finds or makes the directory. It passes over one that another user could look into.
func (f *fixer) lostAndFound() format.Ino {
	fresh := f.newInode(format.Directory)
	for try, name := 1, lostAndFound; ; try, name = try+1, fmt.Sprint(lostAndFound, ".", try) {
		value, taken := f.draft.get(f.draft.nameKey(format.RootIno, name))
		if !taken {
			ino := format.Ino(f.draft.newNumber())
			f.draft.put(inodeKey(ino), fresh.Encode())
			f.update(ino, nil)
			f.link(format.RootIno, format.Dirent{Name: name, Ino: ino, Type: format.Directory, Pos: uint64(ino)})
			f.update(format.RootIno, func(root *format.Inode) { root.Nlink++ })
			return ino
		}
		e, _ := format.ParseName(value) // one that does not decode names no inode
		if in, ok := f.draft.inode(e.Ino); ok && in.Mode == fresh.Mode && in.UID == fresh.UID {
			return e.Ino
		}
	}
}

// link writes the three items of a name. Like unlink, it leaves the link counts to a
// later round.
func (f *fixer) link(dir format.Ino, e format.Dirent) {
	l := link{dir, e.Pos}
	f.draft.put(f.draft.nameKey(dir, e.Name), e.EncodeName())
	f.draft.put(l.entryKey(), e.EncodeEntry())
	f.draft.put(l.backrefKey(e.Ino), nil)
	f.update(dir, nil)
}

func (f *fixer) unlink(ino format.Ino, l link) (name string) {
	f.draft.drop(l.backrefKey(ino))
	e, ok := f.draft.entry(l)
	if !ok || e.Ino != ino {
		return ""
	}
	f.draft.drop(f.draft.nameKey(l.dir, e.Name))
	f.draft.drop(l.entryKey())
	f.update(l.dir, nil)
	return e.Name
}

// recordDeletion tells the readers of the index that a file is gone. A
// directory gets no record, as it may have an item in ZoneDeletedDir already.
func (f *fixer) recordDeletion(dir format.Ino, e format.Dirent) {
	if e.Type != format.Directory {
		f.draft.put(format.IndexKey(format.ZoneDeleted, f.draft.nextSeq(), e.Ino), format.Deletion{Type: e.Type, Parent: dir, Name: e.Name}.Encode())
	}
}
