package check

import (
	"fmt"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	lostAndFound   = "lost+found"
	actionRestrict = "close the file to all but root, and mark it with " + format.SuspectXattr
)

// A fixer makes the changes to a draft that take more than one item. Each does only
// its own part, and may leave a count or an index wrong for a later round to find.
type fixer struct {
	draft  *draft
	losses *losses

	// moved holds the inodes that this round has moved to lost+found.
	moved map[format.Ino]bool
	// rebuilt holds the files that have been given a new inode, and are still to go there.
	rebuilt map[format.Ino]bool
}

// update changes an inode, if it exists, and moves it to the end of the index of changes.
func (f *fixer) update(ino format.Ino, change func(*format.Inode)) {
	in, ok := f.draft.inode(ino)
	if !ok {
		return
	}
	if change != nil {
		change(&in)
	}
	f.moveInIndex(ino, &in, format.ZoneMeta, &in.MetaSeq, in.Nlink > 0)
	f.draft.put(inodeKey(ino), in.Encode())
}

// moveInIndex drops an inode's entry in an index of changes, and if listed is set adds
// one at the end. It takes a new number, because a reader of the index would miss an
// entry that appeared behind its cursor.
func (f *fixer) moveInIndex(ino format.Ino, in *format.Inode, zone format.Zone, seq *format.Seq, listed bool) {
	if *seq != 0 {
		f.draft.drop(format.IndexKey(zone, *seq, ino))
	}
	*seq = 0
	if listed {
		*seq = f.draft.nextSeq()
		f.draft.put(format.IndexKey(zone, *seq, ino), in.IndexEntry(zone, ino))
	}
}

// reindex moves an inode to the end of both indexes.
func (f *fixer) reindex(ino format.Ino) {
	f.update(ino, func(in *format.Inode) {
		f.moveInIndex(ino, in, format.ZoneData, &in.DataSeq, in.Nlink > 0 && in.Type() == format.Regular)
	})
}

// newVersion keeps a file's contents from being taken for those of an archive
// copy. A file with offline extents must stay at the version that they are staged from.
func (f *fixer) newVersion(ino format.Ino) {
	f.update(ino, func(in *format.Inode) {
		if in.OfflineBlocks == 0 {
			in.DataVersion++
			f.endTruncation(ino, in)
		}
	})
	f.reindex(ino)
}

func (f *fixer) dropAll(ino format.Ino, t format.Type) {
	f.draft.scan(ino.Key(t, 0, 0), func(k format.Key, _ []byte) bool {
		f.draft.drop(k)
		return true
	})
}

// newInode returns an inode that only the owner of the root directory can use.
func (f *fixer) newInode(kind format.FileType) format.Inode {
	root, _ := f.draft.inode(format.RootIno)
	now := time.Now()
	in := format.Inode{Mode: uint32(kind) | 0o600, UID: root.UID, GID: root.GID, Nlink: 1, Ctime: now, Mtime: now, Atime: now, Btime: now}
	if kind == format.Directory {
		in.Mode, in.Nlink = in.Mode|syscall.S_IXUSR, 2
	}
	return in
}

// rebuild makes an inode for items that have lost theirs.
func (f *fixer) rebuild(t inodeTotals) {
	in := f.newInode(t.implied)
	in.Size = uint64(t.target)
	if t.implied == format.Regular {
		in.Size = min(t.dataEnd*blockdev.BlockSize, format.MaxFileSize)
		in.OnlineBlocks, in.OfflineBlocks = t.online, t.offline
		in.DataVersion = t.safeVersion()
		if last, ok := t.whole[in.DataVersion]; ok {
			in.Size = last.End
		}
	}
	f.draft.put(inodeKey(t.ino), in.Encode())
	f.reindex(t.ino)
	if t.implied == format.Regular {
		f.rebuilt[t.ino] = true
	}
}

func (f *fixer) suspectKey(ino format.Ino) format.Key {
	return f.draft.super.NameKey.Key(ino, format.TypeXattr, format.SuspectXattr)
}

// restrictToRoot keeps users from a file whose blocks may hold another file's bytes,
// until root has looked at it.
func (f *fixer) restrictToRoot(ino format.Ino) {
	if f.draft.has(f.suspectKey(ino)) {
		return
	}
	f.update(ino, func(in *format.Inode) {
		was := fmt.Appendf(nil, "%d %o", in.UID, in.Mode&^syscall.S_IFMT)
		f.draft.put(f.suspectKey(ino), format.Xattr{Name: format.SuspectXattr, Value: was}.Encode())
		in.UID, in.Mode, in.Flags = 0, in.Mode&syscall.S_IFMT, in.Flags|format.FlagXattrs
	})
	if f.losses.suspect(inodeKey(ino)) {
		f.newVersion(ino) // it may have been overwritten in place since its last copy
	}
}
