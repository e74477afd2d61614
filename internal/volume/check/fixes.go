package check

import (
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	lostAndFound = "lost+found"
	actionSeal   = "close the file to all but root, and mark it with " + format.SuspectXattr
)

// update changes an inode, if it exists, and moves it to the end of the index of changes.
func (c *checker) update(ino format.Ino, change func(*format.Inode)) {
	in, ok := c.inode(ino)
	if !ok {
		return
	}
	if change != nil {
		change(&in)
	}
	c.moveInIndex(ino, &in, format.ZoneMeta, &in.MetaSeq, in.Nlink > 0)
	c.put(inodeKey(ino), in.Encode())
}

// moveInIndex takes a new number, because nothing may appear behind a cursor.
func (c *checker) moveInIndex(ino format.Ino, in *format.Inode, zone format.Zone, seq *format.Seq, listed bool) {
	if *seq != 0 {
		c.drop(format.IndexKey(zone, *seq, ino))
	}
	*seq = 0
	if listed {
		*seq = c.nextSeq()
		c.put(format.IndexKey(zone, *seq, ino), in.IndexEntry(zone, ino))
	}
}

// reindex moves an inode to the end of both indexes.
func (c *checker) reindex(ino format.Ino) {
	c.update(ino, func(in *format.Inode) {
		c.moveInIndex(ino, in, format.ZoneData, &in.DataSeq, in.Nlink > 0 && in.Type() == format.Regular)
	})
}

// newVersion keeps a file's contents from being taken for those of an archive
// copy. A file with offline extents must stay at the version that they are staged from.
func (c *checker) newVersion(ino format.Ino) {
	c.update(ino, func(in *format.Inode) {
		if in.OfflineBlocks == 0 {
			in.DataVersion++
			c.endCut(ino, in)
		}
	})
	c.reindex(ino)
}

func (c *checker) dropAll(ino format.Ino, t format.Type) {
	c.scan(ino.Key(t, 0, 0), func(k format.Key, _ []byte) bool {
		c.drop(k)
		return true
	})
}

// newInode returns an inode that only the owner of the root directory can use.
func (c *checker) newInode(kind format.FileType) format.Inode {
	root, _ := c.inode(format.RootIno)
	now := time.Now()
	in := format.Inode{Mode: uint32(kind) | 0o600, UID: root.UID, GID: root.GID, Nlink: 1, Ctime: now, Mtime: now, Atime: now, Btime: now}
	if kind == format.Directory {
		in.Mode, in.Nlink = in.Mode|syscall.S_IXUSR, 2
	}
	return in
}

// rebuild makes an inode for items that have lost theirs.
func (c *checker) rebuild(t tally) {
	in := c.newInode(t.implied)
	in.Size = uint64(t.target)
	if t.implied == format.Regular {
		in.Size = min(t.dataEnd*blockdev.BlockSize, format.MaxFileSize)
		in.OnlineBlocks, in.OfflineBlocks = t.online, t.offline
		in.DataVersion = t.safeVersion()
		if last, ok := t.whole[in.DataVersion]; ok {
			in.Size = last.End
		}
	}
	c.put(inodeKey(t.ino), in.Encode())
	c.reindex(t.ino)
	if t.implied == format.Regular {
		c.plan.rebuilt[t.ino] = true
	}
}

// quarantine takes a file whose contents are not whole away from all its names.
func (c *checker) quarantine(ino format.Ino) {
	delete(c.plan.rebuilt, ino)
	c.adopt(ino, ".damaged")
	c.newVersion(ino)
}

// adopt makes lost+found the only place of an inode.
func (c *checker) adopt(ino format.Ino, suffix string) {
	const maxOldName = 200
	old := ""
	c.scan(ino.Key(format.TypeBackref, 0, 0), func(k format.Key, _ []byte) bool {
		if name := c.unlink(ino, linkOf(k)); name != "" && old == "" {
			old = "-" + name[:min(len(name), maxOldName)]
		}
		return true
	})
	if c.plan.adopted[ino] {
		return
	}
	c.plan.adopted[ino] = true
	name := fmt.Sprint("#", ino)
	if strings.HasPrefix(old, "-"+name) {
		name, old = strings.TrimSuffix(old[1:], suffix), "" // it has been here before
	}
	dir := c.lostAndFound()
	for name += old; c.has(c.nameKey(dir, name+suffix)); {
		name = fmt.Sprint("#", ino, ".", c.newNumber())
	}
	in, _ := c.inode(ino)
	c.link(dir, format.Dirent{Name: name + suffix, Ino: ino, Type: in.Type(), Pos: c.newNumber()})
	c.update(ino, func(in *format.Inode) { in.Nlink = max(in.Nlink, 1) })
}

// lostAndFound finds or makes the directory. It passes over one that another user could look into.
func (c *checker) lostAndFound() format.Ino {
	fresh := c.newInode(format.Directory)
	for try, name := 1, lostAndFound; ; try, name = try+1, fmt.Sprint(lostAndFound, ".", try) {
		value, taken := c.get(c.nameKey(format.RootIno, name))
		if !taken {
			ino := format.Ino(c.newNumber())
			c.put(inodeKey(ino), fresh.Encode())
			c.update(ino, nil)
			c.link(format.RootIno, format.Dirent{Name: name, Ino: ino, Type: format.Directory, Pos: uint64(ino)})
			c.update(format.RootIno, func(root *format.Inode) { root.Nlink++ })
			return ino
		}
		e, _ := format.ParseName(value) // one that does not decode names no inode
		if in, ok := c.inode(e.Ino); ok && in.Mode == fresh.Mode && in.UID == fresh.UID {
			return e.Ino
		}
	}
}

func (c *checker) sealKey(ino format.Ino) format.Key {
	return c.vol.Super.NameKey.Key(ino, format.TypeXattr, format.SuspectXattr)
}

// seal keeps users from a file whose blocks may hold another's bytes, until root has looked at it.
func (c *checker) seal(ino format.Ino) {
	if c.has(c.sealKey(ino)) {
		return
	}
	c.update(ino, func(in *format.Inode) {
		was := fmt.Appendf(nil, "%d %o", in.UID, in.Mode&^syscall.S_IFMT)
		c.put(c.sealKey(ino), format.Xattr{Name: format.SuspectXattr, Value: was}.Encode())
		in.UID, in.Mode, in.Flags = 0, in.Mode&syscall.S_IFMT, in.Flags|format.FlagXattrs
	})
	if c.doubtful(inodeKey(ino)) {
		c.newVersion(ino) // it may have been overwritten in place since its last copy
	}
}
