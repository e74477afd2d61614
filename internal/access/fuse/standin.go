package fuse

import (
	"maps"
	"slices"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The kernel has one entry for a directory, and moves it when a lookup finds the
// directory under another parent. Inside a rename it cannot, since that holds the
// mutex for moves, and the program gets ESTALE.
//
// So a thread that is in a rename gets a stand-in for such a directory: another
// node id, with the same attributes. The kernel may cache nothing about a stand-in,
// and any other thread's lookup finds the real id, so it lasts for that one call.
// That call can only look up names in it, check its permissions, and rename.

// A stand-in's node id is the inode's number, with a serial number in these bits.
const (
	standInShift = 48
	standInBits  = 0x7fff << standInShift
)

func isStandIn(id uint64) bool { return id&standInBits != 0 }

// inodeOf returns the inode that any node id stands for.
func inodeOf(id uint64) format.Ino { return format.Ino(id &^ standInBits) }

// A walk is the lookups of one call to rename.
type walk struct {
	// doubted has the directories in doubt for which it got the real id.
	doubted []format.Ino
	// repeated is set once it has come to one of them again, as the kernel does after ESTALE.
	repeated bool
	last     time.Time
}

// needsStandIn decides that for a lookup which has found an inode.
//
// If the kernel does have a directory in its right place, a stand-in would drop that
// name. So one whose place is in doubt gets a stand-in only on the call's second walk.
func (k *kernel) needsStandIn(t proc.Thread, ino format.Ino, moved bool) bool {
	k.mu.Lock()
	in := k.inodes[ino]
	inDoubt := in != nil && in.placeInDoubt
	k.mu.Unlock()
	if !inDoubt || !t.IsRenaming() {
		return false
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	maps.DeleteFunc(k.walks, func(_ proc.Thread, w *walk) bool { return time.Since(w.last) > retryWindow })
	if k.walks[t] == nil {
		k.walks[t] = &walk{}
	}
	w := k.walks[t]
	w.repeated, w.last = w.repeated || slices.Contains(w.doubted, ino), time.Now()
	if moved || w.repeated {
		return true
	}
	w.doubted = append(w.doubted, ino)
	return false
}

func (k *kernel) endWalk(t proc.Thread) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.walks, t)
}

// standIn fills in a reply with a stand-in for a directory.
func (k *kernel) standIn(a *inode.Attr, out *gofuse.EntryOut) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.lastStandIn = k.lastStandIn%(standInBits>>standInShift) + 1
	out.NodeId = uint64(a.Ino) | k.lastStandIn<<standInShift
	setAttr(&out.Attr, a)
	k.standIns[out.NodeId] = struct{}{}
}

// withStandIns serves the requests that name a stand-in. Any others than these find no such inode.
type withStandIns struct{ *fileSystem }

func (fsys withStandIns) Lookup(interrupted cancel, h *gofuse.InHeader, name string, out *gofuse.EntryOut) gofuse.Status {
	if !isStandIn(h.NodeId) {
		return fsys.fileSystem.Lookup(interrupted, h, name, out)
	}
	a, err := fsys.session(h).Lookup(fsys.ctx, inodeOf(h.NodeId), name)
	switch {
	case err != nil:
	case a.Type() == format.Directory:
		fsys.kernel.standIn(&a, out)
	default:
		fsys.kernel.nameless(h, &a, out)
	}
	return fsys.dirStatus(h, err)
}

func (fsys withStandIns) GetAttr(interrupted cancel, in *gofuse.GetAttrIn, out *gofuse.AttrOut) gofuse.Status {
	if !isStandIn(in.NodeId) {
		return fsys.fileSystem.GetAttr(interrupted, in, out)
	}
	a, err := fsys.session(&in.InHeader).Stat(fsys.ctx, inodeOf(in.NodeId))
	setAttr(&out.Attr, &a)
	return fsys.status(&in.InHeader, err)
}

func (fsys withStandIns) GetXAttr(interrupted cancel, h *gofuse.InHeader, name string, dest []byte) (uint32, gofuse.Status) {
	h.NodeId = uint64(inodeOf(h.NodeId))
	return fsys.fileSystem.GetXAttr(interrupted, h, name, dest)
}

func (fsys withStandIns) Forget(id, lookups uint64) {
	if !isStandIn(id) {
		fsys.fileSystem.Forget(id, lookups)
		return
	}
	fsys.kernel.mu.Lock()
	defer fsys.kernel.mu.Unlock()
	delete(fsys.kernel.standIns, id)
}

// Rename takes back what the kernel has under the real ids, as if another node had renamed.
func (fsys withStandIns) Rename(interrupted cancel, in *gofuse.RenameIn, oldName, newName string) gofuse.Status {
	ends := [2]inode.Place{{Dir: format.Ino(in.NodeId), Name: oldName}, {Dir: format.Ino(in.Newdir), Name: newName}}
	in.NodeId, in.Newdir = uint64(inodeOf(in.NodeId)), uint64(inodeOf(in.Newdir))
	status := fsys.fileSystem.Rename(interrupted, in, oldName, newName)
	for _, at := range ends {
		if status.Ok() && isStandIn(uint64(at.Dir)) {
			fsys.kernel.renamedIn(at)
		}
	}
	fsys.kernel.outdateStoodFor()
	fsys.kernel.endWalk(proc.Thread(in.Pid))
	return status
}

// renamedIn follows a rename with one end in a stand-in. The kernel has changed that name only there.
func (k *kernel) renamedIn(standIn inode.Place) {
	at := inode.Place{Dir: inodeOf(uint64(standIn.Dir)), Name: standIn.Name}
	k.mu.Lock()
	k.removeName(at)
	if moved, isDir := k.dirs.vacate(at); isDir {
		k.dirs.put(moved, standIn)
	}
	k.removing[at.Dir]++ // The rename holds the real directory's lock, if its other end is there.
	k.mu.Unlock()
	if !k.dropNames(at.Dir, []string{at.Name}) {
		k.dropAllNames()
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.doneRemoving(at.Dir)
}

// outdateStoodFor drops the attributes of each directory that has a stand-in, through which a rename may have changed it.
func (k *kernel) outdateStoodFor() {
	k.mu.Lock()
	ids := slices.Collect(maps.Keys(k.standIns))
	k.mu.Unlock()
	for _, id := range ids {
		k.notifyAttrs(inodeOf(id))
	}
}
