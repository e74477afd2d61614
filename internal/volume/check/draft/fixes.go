package draft

import (
	"fmt"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

const lostAndFound = "lost+found"

// A Fixer makes the changes to a draft that take more than one item. Each does only
// its own part, and may leave a count or an index wrong for a later round to find.
type Fixer struct {
	draft  *Draft
	losses *Losses

	// moved holds the inodes that this round has moved to lost+found.
	moved map[format.Ino]bool
	// rebuilt holds the files that have been given a new inode, and are still to go there.
	rebuilt map[format.Ino]bool
}

// NewFixer returns the fixer of a draft.
func NewFixer(d *Draft, lost *Losses) *Fixer {
	return &Fixer{draft: d, losses: lost, rebuilt: map[format.Ino]bool{}}
}

// Round runs the fixes of one round, and makes what they wrote part of the draft.
func (f *Fixer) Round(apply func()) {
	f.moved, f.draft.edits = map[format.Ino]bool{}, edits{}
	apply()
	f.draft.saveEdits()
}

// Update changes an inode, if it exists, and moves it to the end of the index of changes.
func (f *Fixer) Update(ino format.Ino, change func(*format.Inode)) {
	in, ok := f.draft.Inode(ino)
	if !ok {
		return
	}
	if change != nil {
		change(&in)
	}
	f.moveInIndex(ino, &in, format.ZoneMeta, &in.MetaSeq, in.Nlink > 0)
	f.draft.Put(InodeKey(ino), in.Encode())
}

// moveInIndex drops an inode's entry in an index of changes, and if listed is set adds
// one at the end. It takes a new number, because a reader of the index would miss an
// entry that appeared behind its cursor.
func (f *Fixer) moveInIndex(ino format.Ino, in *format.Inode, zone format.Zone, seq *format.Seq, listed bool) {
	if *seq != 0 {
		f.draft.Drop(format.IndexKey(zone, *seq, ino))
	}
	*seq = 0
	if listed {
		*seq = f.draft.NextSeq()
		f.draft.Put(format.IndexKey(zone, *seq, ino), in.IndexEntry(zone, ino))
	}
}

// Reindex moves an inode to the end of both indexes.
func (f *Fixer) Reindex(ino format.Ino) {
	f.Update(ino, func(in *format.Inode) {
		f.moveInIndex(ino, in, format.ZoneData, &in.DataSeq, in.Nlink > 0 && in.Type() == format.Regular)
	})
}

// NewVersion keeps a file's contents from being taken for those of an archive
// copy. A file with offline extents must stay at the version that they are staged from.
func (f *Fixer) NewVersion(ino format.Ino) {
	f.Update(ino, func(in *format.Inode) {
		if in.OfflineBlocks == 0 {
			in.DataVersion++
			f.EndTruncation(ino, in)
		}
	})
	f.Reindex(ino)
}

// DropAll deletes an inode's items of one type.
func (f *Fixer) DropAll(ino format.Ino, t format.Type) {
	f.draft.Scan(ino.Key(t, 0, 0), func(k format.Key, _ []byte) bool {
		f.draft.Drop(k)
		return true
	})
}

// NewInode returns an inode that only the owner of the root directory can use.
func (f *Fixer) NewInode(kind format.FileType) format.Inode {
	root, _ := f.draft.Inode(format.RootIno)
	now := time.Now()
	in := format.Inode{Mode: uint32(kind) | 0o600, UID: root.UID, GID: root.GID, Nlink: 1, Ctime: now, Mtime: now, Atime: now, Btime: now}
	if kind == format.Directory {
		in.Mode, in.Nlink = in.Mode|syscall.S_IXUSR, 2
	}
	return in
}

// Rebuild stores an inode for items that have lost theirs.
func (f *Fixer) Rebuild(ino format.Ino, in format.Inode) {
	f.draft.Put(InodeKey(ino), in.Encode())
	f.Reindex(ino)
	if in.Type() == format.Regular {
		f.rebuilt[ino] = true
	}
}

// WasRebuilt reports whether a file has been given a new inode, and is still to go to lost+found.
func (f *Fixer) WasRebuilt(ino format.Ino) bool { return f.rebuilt[ino] }

// SuspectKey returns the key of the xattr that RestrictToRoot adds.
func (f *Fixer) SuspectKey(ino format.Ino) format.Key {
	return f.draft.Super.NameKey.Key(ino, format.TypeXattr, format.SuspectXattr)
}

// RestrictToRoot keeps users from a file whose blocks may hold another file's bytes,
// until root has looked at it.
func (f *Fixer) RestrictToRoot(ino format.Ino) {
	if f.draft.Has(f.SuspectKey(ino)) {
		return
	}
	f.Update(ino, func(in *format.Inode) {
		was := fmt.Appendf(nil, "%d %o", in.UID, in.Mode&^syscall.S_IFMT)
		f.draft.Put(f.SuspectKey(ino), format.Xattr{Name: format.SuspectXattr, Value: was}.Encode())
		in.UID, in.Mode, in.Flags = 0, in.Mode&syscall.S_IFMT, in.Flags|format.FlagXattrs
	})
	if f.losses.Suspect(InodeKey(ino)) {
		f.NewVersion(ino) // it may have been overwritten in place since its last copy
	}
}
