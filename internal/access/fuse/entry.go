package fuse

import (
	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An origin is the kind of request that an entry answers.
type origin uint8

const (
	found   origin = iota // by a lookup or a listing
	made                  // a new inode
	created               // a new file, which is open
	opened                // an old file, by a create that another node was ahead of
	linked                // an old inode under a new name
)

// entry fills in a reply that gives the kernel a name in the request's directory, and a reference to its inode.
func (k *kernel) entry(h *gofuse.InHeader, name string, a *inode.Attr, how origin, out *gofuse.EntryOut) {
	k.reference(h, a, how, out, func(in *inodeState) { k.addEntry(in, place(h, name), a, out) })
}

// lookedUp is entry for a lookup that began after so many renames. The kernel
// checks a cached name without the directory's lock, so a rename may move the
// entry before this reply sets its timeout.
func (k *kernel) lookedUp(h *gofuse.InHeader, name string, a *inode.Attr, renames uint64, out *gofuse.EntryOut) {
	at := place(h, name)
	k.reference(h, a, found, out, func(in *inodeState) {
		a.KeepName = a.KeepName && k.removing[at.Dir] == 0 && k.renames.Load() == renames
		k.addEntry(in, at, a, out)
	})
}

// nameless fills in a reply that gives the kernel a reference to an inode, and no name to keep.
func (k *kernel) nameless(h *gofuse.InHeader, a *inode.Attr, out *gofuse.EntryOut) {
	k.reference(h, a, found, out, func(*inodeState) {})
}

// reference calls name with the mutex held.
func (k *kernel) reference(h *gofuse.InHeader, a *inode.Attr, how origin, out *gofuse.EntryOut, name func(*inodeState)) {
	k.mu.Lock()
	in := k.inode(a.Ino)
	in.lookups++
	in.unversioned = in.unversioned || how == made || how == created
	in.learn(a, k.isCurrent(a))
	if how != found && how != made {
		k.tellAllLocked(h, in, a, how != linked)
	}
	agrees := in.agrees(a)
	if agrees && how != opened && how != linked {
		out.SetAttrTimeout(k.keepAttrs(in, a))
	}
	if !agrees && (in.file == nil || in.file.handles == 0) {
		// The kernel may have evicted the inode, and then makes it anew from this reply.
		in.low, in.high = min(in.low, a.Size), max(in.high, a.Size)
	}
	out.NodeId = uint64(a.Ino)
	setAttr(&out.Attr, a)
	name(in)
	k.mu.Unlock()
	if !agrees {
		// A correction here would hold up the directory. This has the kernel discard the attributes, and ask for them.
		k.notifyAttrs(a.Ino)
	}
}

func (k *kernel) addEntry(in *inodeState, at inode.Place, a *inode.Attr, out *gofuse.EntryOut) {
	k.dirs.vacate(at)
	if a.Type() == format.Directory {
		k.dirs.put(a.Ino, at)
	}
	if a.KeepName && *k.namesLost.at(a.Ino) <= a.Epoch && !k.isContended(at.Dir) {
		k.addName(at, a.Ino)
		out.SetEntryTimeout(k.nameTimeout)
	} else if !k.canPrune {
		in.stale = new(at)
	}
}
