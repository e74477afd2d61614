package fuse

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/access/fuse/restat"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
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

	// ctx ends when the mount stops.
	ctx       context.Context
	log       *slog.Logger
	warnOnce  sync.Once
	helper    restat.Client
	unapplied unapplied

	renames atomic.Uint64 // that have finished
	// storable counts the files for which that is set.
	storable atomic.Int32

	mu     sync.Mutex
	inodes map[format.Ino]*inodeState
	names  map[inode.Place]format.Ino
	// dirs is where the kernel has each directory, even if that name is not cached.
	dirs dirPlaces
	// The epoch of the last loss in each lock range, hashed.
	attrsLost, namesLost lossTable
	// removing counts, by directory, the requests that may wait for a name lock.
	removing map[format.Ino]int
	// contended holds directories whose names are not cached before some time.
	contended map[format.Ino]time.Time
	pruning   bool
	// mappable has the files that are open for reading and writing.
	mappable map[format.Ino]*fileState
	// standIns has the node ids of those that the kernel has not forgotten.
	standIns    map[uint64]struct{}
	lastStandIn uint64
	// walks has the threads that are in a rename, and have met a directory whose place is in doubt.
	walks map[proc.Thread]*walk
}

type lossTable [1024]node.Epoch

func (t *lossTable) at(ino format.Ino) *node.Epoch {
	return &t[ino/lock.RangeSize%format.Ino(len(t))]
}

// An inodeState is one that the kernel knows.
type inodeState struct {
	view
	lookups uint64
	attrs   bool // may be cached
	// unversioned is set if it came in a reply that the kernel applies even
	// over a notification that came first.
	unversioned bool
	// placeInDoubt is set if the kernel may have a directory under another parent than dirs says.
	placeInDoubt bool
	names        places
	// stale is the last name that was given no timeout. The kernel keeps the inode for that too.
	stale *inode.Place
	file  *fileState // from its first open on
}

func newKernel(maxInodes int) *kernel {
	return &kernel{
		inodes: map[format.Ino]*inodeState{format.RootIno: {lookups: 1}}, names: map[inode.Place]format.Ino{},
		removing: map[format.Ino]int{}, contended: map[format.Ino]time.Time{},
		mappable: map[format.Ino]*fileState{}, standIns: map[uint64]struct{}{}, walks: map[proc.Thread]*walk{},
		dirs: newDirPlaces(), maxInodes: maxInodes, canPrune: true,
	}
}

func (k *kernel) connect(ctx context.Context, conn *fusedev.Conn, log *slog.Logger) {
	conn.OnReply(k.unapplied.replied)
	context.AfterFunc(ctx, k.helper.Close)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.ctx, k.log = ctx, log
	k.conn, k.nameTimeout = conn, forever
	if conn.IncEpoch() != nil {
		k.nameTimeout = time.Second
	}
	k.canPrune = k.canPrune && conn.PruneNotify(nil) == nil
}

// attrTimeout returns how long the kernel may keep the attributes in a reply.
func (k *kernel) attrTimeout(a *inode.Attr) (timeout time.Duration, agrees bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[a.Ino]
	if in == nil {
		return 0, true
	}
	return k.keepAttrs(in, a), in.agrees(a)
}

func (k *kernel) keepAttrs(in *inodeState, a *inode.Attr) time.Duration {
	if !k.isCurrent(a) {
		return 0
	}
	in.attrs = true
	return forever
}

// remains returns the attributes of a deleted inode that programs can hold
// without opening it through the mount: a working directory, or a FIFO.
func (k *kernel) remains(ino format.Ino) (inode.Attr, bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil {
		return inode.Attr{}, false
	}
	now := time.Now()
	a := inode.Attr{Ino: ino, Mode: in.access.mode, UID: in.access.uid, GID: in.access.gid, Atime: now, Mtime: now, Ctime: now}
	return a, a.Type() != format.Regular && a.Type() != format.Symlink
}

func (k *kernel) forget(ino format.Ino, lookups uint64) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil || ino == format.RootIno {
		return
	}
	in.lookups -= min(lookups, in.lookups)
	k.removeIfUnused(ino, in)
}

func (k *kernel) removeIfUnused(ino format.Ino, in *inodeState) {
	if in.lookups == 0 && (in.file == nil || in.file.handles == 0) {
		k.takeNames(in)
		k.dirs.remove(ino)
		delete(k.inodes, ino)
	}
}

// inode returns an inode's books, which it makes if there are none.
func (k *kernel) inode(ino format.Ino) *inodeState {
	in := k.inodes[ino]
	if in == nil {
		in = &inodeState{}
		k.inodes[ino] = in
		k.pruneIfFull()
	}
	return in
}

// open counts a handle. The request that makes it must read the file's attributes
// afterwards: from then on other nodes tell this one when the file grows.
func (k *kernel) open(ino format.Ino, flags uint32) *fileState {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inode(ino)
	if in.file == nil {
		in.file = &fileState{}
	}
	in.file.count(flags, 1)
	if in.file.readWrite > 0 {
		k.mappable[ino] = in.file
	}
	return in.file
}

func (k *kernel) close(ino format.Ino, flags uint32) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	f := in.file
	f.count(flags, -1)
	if f.readWrite == 0 {
		// The kernel writes pages back before it releases a handle, and drops them all for a new mapping.
		f.exclusive = false
		k.setStorable(f, false)
		f.renewReservation()()
		delete(k.mappable, ino)
	}
	if f.readable == 0 {
		f.readers.threads = nil
	}
	k.removeIfUnused(ino, in)
}

func (f *fileState) count(flags uint32, change int) {
	f.handles += change
	if wanted(flags)&inode.MayRead != 0 {
		f.readable += change
	}
	if isReadWrite(flags) {
		f.readWrite += change
	}
}
