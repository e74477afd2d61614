package kernelcache

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An Origin is the kind of request that a reply with a directory entry answers.
type Origin uint8

// The kernel can discard the attributes of a Found inode if a notification has crossed
// the reply. Those of the others it applies regardless.
const (
	Found   Origin = iota // by a lookup or a listing
	Made                  // a new inode
	Created               // a new file, which is open
	Opened                // an old file, by a create that another node was ahead of
	Linked                // an old inode under a new name
)

// PreferredIO is st_blksize. Every write is a request, so programs should make large ones.
const PreferredIO = 128 << 10

// EncodeAttr puts attributes into a reply.
func EncodeAttr(out *gofuse.Attr, a *inode.Attr) {
	*out = gofuse.Attr{
		Ino: uint64(a.Ino), Size: a.Size, Blocks: a.Blocks * (blockdev.BlockSize / 512), Blksize: PreferredIO,
		Mode: a.Mode, Nlink: a.Nlink, Owner: gofuse.Owner{Uid: a.UID, Gid: a.GID}, Rdev: a.Rdev,
		Atime: uint64(a.Atime.Unix()), Atimensec: uint32(a.Atime.Nanosecond()),
		Mtime: uint64(a.Mtime.Unix()), Mtimensec: uint32(a.Mtime.Nanosecond()),
		Ctime: uint64(a.Ctime.Unix()), Ctimensec: uint32(a.Ctime.Nanosecond()),
	}
}

// PlaceOf returns a name in the directory that a request is about.
func PlaceOf(h *gofuse.InHeader, name string) inode.Place {
	return inode.Place{Dir: format.Ino(h.NodeId), Name: name}
}

// Entry fills in a reply that gives the kernel a name in the request's directory, and a reference to its inode.
func (c *Cache) Entry(h *gofuse.InHeader, name string, a *inode.Attr, how Origin, out *gofuse.EntryOut) {
	c.reference(h, a, how, out, func(in *inodeState) { c.Names.addEntry(in, PlaceOf(h, name), a, out) })
}

// LookupEntry is Entry for a lookup that began when Names.RenameCount returned renames.
//
// The kernel checks a cached name without the directory's lock, so a rename may move the entry
// before this reply sets its timeout. The entry would then be cached under a name that is not in
// the table, and that no revocation invalidates. So a lookup that overlaps a rename caches nothing.
func (c *Cache) LookupEntry(h *gofuse.InHeader, name string, a *inode.Attr, renames uint64, out *gofuse.EntryOut) {
	at := PlaceOf(h, name)
	c.reference(h, a, Found, out, func(in *inodeState) {
		a.KeepName = a.KeepName && c.Names.removing[at.Dir] == 0 && c.Names.renames.Load() == renames
		c.Names.addEntry(in, at, a, out)
	})
}

// UnnamedEntry fills in a reply that gives the kernel a reference to an inode, and no name to keep.
func (c *Cache) UnnamedEntry(h *gofuse.InHeader, a *inode.Attr, out *gofuse.EntryOut) {
	c.reference(h, a, Found, out, func(*inodeState) {})
}

// reference calls name with the mutex held.
func (c *Cache) reference(h *gofuse.InHeader, a *inode.Attr, how Origin, out *gofuse.EntryOut, name func(*inodeState)) {
	c.mu.Lock()
	in := c.Inodes.add(a.Ino)
	in.lookups++
	in.unversioned = in.unversioned || how == Made || how == Created
	in.observe(a, c.Inodes.isCurrent(a))
	if how != Found && how != Made {
		c.Corrector.beforeAttrReplyLocked(h, in, a, how != Linked)
	}
	matches := in.matches(a)
	if matches && how != Opened && how != Linked {
		out.SetAttrTimeout(c.Inodes.keepAttrs(in, a))
	}
	if !matches && (in.file == nil || in.file.handles == 0) {
		// The kernel may have evicted the inode, and then makes it anew from this reply.
		in.low, in.high = min(in.low, a.Size), max(in.high, a.Size)
	}
	out.NodeId = uint64(a.Ino)
	EncodeAttr(&out.Attr, a)
	name(in)
	c.mu.Unlock()
	if !matches {
		// A correction here would hold up the directory. This has the kernel discard the attributes, and ask for them.
		c.Kernel.InvalidateAttrs(a.Ino)
	}
}
