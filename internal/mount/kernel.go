package mount

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/core"
	"github.com/scout-archive/scout/internal/fusedev"
	"github.com/scout-archive/scout/internal/lock"
)

// forever is the timeout of what stays cached until it is invalidated.
const forever = 365 * 24 * time.Hour

// kernel is the books on what the kernel may have cached.
//
// An answer is read under a lock but sent after it, so a loss can come between.
// Answers and losses carry epochs, and an answer that a loss has overtaken is
// sent with a timeout of zero.
type kernel struct {
	// conn is nil until the mount is made. Most notifications fail only if there
	// is nothing left to drop, so their errors are ignored.
	conn *fusedev.Conn
	// nameTimeout is short where the kernel cannot be told to drop all names at once.
	nameTimeout time.Duration
	// maxInodes is how many the kernel may know; see prune.go.
	maxInodes int
	// canPrune is set if the kernel can be told to forget an inode.
	canPrune bool

	renames atomic.Uint64 // that have finished

	mu     sync.Mutex
	inodes map[core.Ino]*inode
	names  map[core.Place]core.Ino
	// dirs is where the kernel has each directory, even if that name is not cached.
	dirs dirPlaces
	// The epoch of the last loss in each lock range, hashed.
	attrsLost, namesLost lossTable
	// removing counts, by directory, the requests that may wait for a name lock.
	removing map[core.Ino]int
	// contended holds directories whose names are not cached before some time.
	contended map[core.Ino]time.Time
	pruning   bool
}

type lossTable [1024]core.Epoch

func (t *lossTable) at(ino core.Ino) *core.Epoch {
	return &t[ino/lock.RangeSize%core.Ino(len(t))]
}

// An inode is one that the kernel knows.
type inode struct {
	lookups        uint64
	mode, uid, gid uint32 // as last told
	attrs          bool   // may be cached
	// unversioned is set if it came in a reply that the kernel applies even
	// over a notification that came first.
	unversioned bool
	names       []core.Place
	// stale is the last name that was given no timeout. The kernel keeps the inode for that too.
	stale *core.Place
	file  *fileState // from its first open on
}

// fileState is the books on a file's pages.
type fileState struct {
	handles, readWrite int
	pages              bool // may be cached
	exclusive          bool // and may be dirty
	lost               core.Epoch
	// reads are the requests to fill pages that have no data yet. Their pages are locked.
	reads   map[*pageRead]struct{}
	arrived chan struct{} // if set, closed when the next of them comes
}

type pageRead struct{ from, to int64 }

func newKernel(maxInodes int) *kernel {
	return &kernel{
		inodes: map[core.Ino]*inode{core.Root: {lookups: 1}}, names: map[core.Place]core.Ino{},
		removing: map[core.Ino]int{}, contended: map[core.Ino]time.Time{},
		dirs: newDirPlaces(), maxInodes: maxInodes, canPrune: true,
	}
}

func (k *kernel) connect(conn *fusedev.Conn) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.conn, k.nameTimeout = conn, forever
	if conn.IncEpoch() != nil {
		k.nameTimeout = time.Second
	}
	k.canPrune = k.canPrune && conn.PruneNotify(nil) == nil
}

// An origin is the kind of request that an entry answers.
type origin uint8

const (
	found  origin = iota // by a lookup or a listing
	made                 // a new inode
	linked               // an old inode under a new name
)

// entry fills in a reply that gives the kernel a name and a reference to its inode.
func (k *kernel) entry(at core.Place, a *core.Attr, how origin, out *fuse.EntryOut) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.addEntry(at, a, how, out)
}

// lookedUp is entry for a lookup that began after so many renames. The kernel
// checks a cached name without the directory's lock, so a rename may move the
// entry before this reply sets its timeout.
func (k *kernel) lookedUp(at core.Place, a *core.Attr, renames uint64, out *fuse.EntryOut) {
	k.mu.Lock()
	defer k.mu.Unlock()
	a.KeepName = a.KeepName && k.removing[at.Dir] == 0 && k.renames.Load() == renames
	k.addEntry(at, a, found, out)
}

// nameless fills in a reply that gives the kernel only a reference to an inode.
func (k *kernel) nameless(a *core.Attr, out *fuse.EntryOut) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.addReference(a, found, out)
}

func (k *kernel) addReference(a *core.Attr, how origin, out *fuse.EntryOut) *inode {
	in := k.inodes[a.Ino]
	if in == nil {
		in = &inode{}
		k.inodes[a.Ino] = in
		k.pruneIfFull()
	}
	in.lookups++
	in.unversioned = in.unversioned || how == made
	out.NodeId = uint64(a.Ino)
	setAttr(&out.Attr, a)
	if k.keepAttrs(in, a) && how != linked {
		out.SetAttrTimeout(forever)
	}
	return in
}

func (k *kernel) addEntry(at core.Place, a *core.Attr, how origin, out *fuse.EntryOut) {
	in := k.addReference(a, how, out)
	k.dirs.vacate(at)
	if a.Type() == core.Directory {
		k.dirs.put(a.Ino, at)
	}
	if a.KeepName && *k.namesLost.at(a.Ino) <= a.Epoch && !k.isContended(at.Dir) {
		k.addName(at, a.Ino)
		out.SetEntryTimeout(k.nameTimeout)
	} else if !k.canPrune {
		in.stale = new(at)
	}
}

// attrTimeout returns how long the kernel may keep attributes.
func (k *kernel) attrTimeout(a *core.Attr) time.Duration {
	k.mu.Lock()
	defer k.mu.Unlock()
	if in := k.inodes[a.Ino]; in != nil && k.keepAttrs(in, a) {
		return forever
	}
	return 0
}

func (k *kernel) keepAttrs(in *inode, a *core.Attr) bool {
	current := *k.attrsLost.at(a.Ino) <= a.Epoch
	in.mode, in.uid, in.gid, in.attrs = a.Mode, a.UID, a.GID, in.attrs || current
	return current
}

// remains returns the attributes of a deleted inode that programs can hold
// without opening it through the mount: a working directory, or a FIFO.
func (k *kernel) remains(ino core.Ino) (core.Attr, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil {
		return core.Attr{}, false
	}
	now := time.Now()
	a := core.Attr{Ino: ino, Mode: in.mode, UID: in.uid, GID: in.gid, Atime: now, Mtime: now, Ctime: now}
	return a, a.Type() != core.Regular && a.Type() != core.Symlink
}

func (k *kernel) forget(ino core.Ino, lookups uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil || ino == core.Root {
		return
	}
	if in.lookups -= min(lookups, in.lookups); in.lookups == 0 {
		k.takeNames(in)
		k.dirs.remove(ino)
		delete(k.inodes, ino)
	}
}

// open counts a handle, before the request that makes it takes any lock.
func (k *kernel) open(ino core.Ino, readWrite bool) *fileState {
	k.mu.Lock()
	defer k.mu.Unlock()
	f := &fileState{}
	if in := k.inodes[ino]; in != nil && in.file != nil {
		f = in.file
	} else if in != nil {
		in.file = f
	}
	if f.handles++; readWrite {
		f.readWrite++
	}
	return f
}

func (k *kernel) close(f *fileState, readWrite bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f.handles--; readWrite {
		f.readWrite--
	}
	if f.readWrite == 0 {
		f.exclusive = false // the kernel writes pages back before it releases a handle
	}
}

// beginFill notes a request to fill pages, and reports whether they might be dirtied.
func (k *kernel) beginFill(f *fileState, r *pageRead) (exclusive bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f.reads == nil {
		f.reads = map[*pageRead]struct{}{}
	}
	f.reads[r] = struct{}{}
	if f.arrived != nil {
		close(f.arrived)
		f.arrived = nil
	}
	return f.readWrite > 0
}

// endFill reports whether data read at an epoch may go into the pages. If not,
// a loss has passed them over, and they must be read again.
func (k *kernel) endFill(f *fileState, r *pageRead, at core.Epoch, exclusive, failed bool) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if !failed && f.lost > at {
		return false
	}
	delete(f.reads, r)
	f.pages, f.exclusive = true, f.exclusive || exclusive
	return true
}
