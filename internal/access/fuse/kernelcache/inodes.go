package kernelcache

import (
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Inodes is the table of the inodes that the kernel knows, and of the names that it has for them.
// An inode enters with the first reply that names it, and leaves once the kernel has forgotten and
// closed it. Its unexported methods need the mutex held, except for those that prune.
type Inodes struct {
	mu     *spinlock.Mutex
	kernel *Notifier

	known map[format.Ino]*inodeState
	// byName has the names that may be cached. Each is also among its inode's names.
	byName map[inode.Place]format.Ino
	// dirs is where the kernel has each directory, even if that name is not cached.
	dirs dirPlaces
	// attrsRevoked is when other nodes last got the right to change inodes.
	attrsRevoked epochTable

	// maxInodes is how many the kernel may know; see prune.go.
	maxInodes int
	// canPrune is set if the kernel can be told to forget an inode.
	canPrune bool
	pruning  bool
}

// An epochTable has the epoch of the last revocation in each lock range. It is not kept by inode,
// because the reply that a revocation overtakes may be about an inode that is not in the table yet.
// Ranges share entries, which at worst leaves a reply uncached.
type epochTable [1024]node.Epoch

func (t *epochTable) at(ino format.Ino) *node.Epoch {
	return &t[ino/lock.RangeSize%format.Ino(len(t))]
}

// An inodeState is the record of one inode that the kernel knows.
type inodeState struct {
	attrState
	// lookups counts the replies that have named the inode, less those that the kernel has forgotten.
	lookups uint64
	attrs   bool // may be cached
	// unversioned is set if the attributes came in a reply that the kernel applies even
	// over a notification that came first.
	unversioned bool
	// placeUncertain is set if the kernel may have a directory under another parent than dirs says.
	placeUncertain bool
	names          places
	// uncachedName is the last name that was given no timeout. The kernel keeps the inode for that too.
	uncachedName *inode.Place
	file         *File // from its first open on
}

// add returns an inode's record, which it makes if there is none.
func (t *Inodes) add(ino format.Ino) *inodeState {
	in := t.known[ino]
	if in == nil {
		in = &inodeState{}
		t.known[ino] = in
		t.pruneIfFull()
	}
	return in
}

// Forget handles the kernel's FORGET.
func (t *Inodes) Forget(ino format.Ino, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.known[ino]
	if in == nil || ino == format.RootIno {
		return
	}
	in.lookups -= min(lookups, in.lookups)
	t.removeIfUnused(ino, in)
}

// removeIfUnused keeps a file that is open, even if the kernel has forgotten it, because its handles use the record.
func (t *Inodes) removeIfUnused(ino format.Ino, in *inodeState) {
	if in.lookups == 0 && (in.file == nil || in.file.handles == 0) {
		t.takeNames(in)
		t.dirs.remove(ino)
		delete(t.known, ino)
	}
}

// isCurrent reports whether no revocation has come since attributes were read, and they were whole then.
func (t *Inodes) isCurrent(a *inode.Attr) bool {
	return !a.Shared && *t.attrsRevoked.at(a.Ino) <= a.Epoch
}

// IsOutdated reports whether a revocation may have come since attributes were read.
func (t *Inodes) IsOutdated(a *inode.Attr) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.isCurrent(a)
}

// Observe takes in attributes that were read under the inode's lock. It reports whether
// the kernel is sure to have their size and access already. If not, see Corrector.Correct.
func (t *Inodes) Observe(a *inode.Attr) (matches bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.known[a.Ino]
	if in == nil {
		return true
	}
	in.observe(a, t.isCurrent(a))
	return in.matches(a) && !in.boundsPending
}

// ObserveWrite takes in the size that one of this node's writes has left.
func (t *Inodes) ObserveWrite(ino format.Ino, w fs.Written) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch in := t.known[ino]; {
	case in == nil:
	case !w.Shared:
		in.observeSize(w.Size, w.Version, w.Epoch)
	case in.observeGrowth(inode.Growth{Size: w.Size, Version: w.Version, Shared: true}, *t.attrsRevoked.at(ino)):
		in.size = w.Size // Too high a size is corrected by the next look at the file.
	}
}

// AttrTimeout returns how long the kernel may keep the attributes in a reply,
// and whether their size and access are those that it has.
func (t *Inodes) AttrTimeout(a *inode.Attr) (timeout time.Duration, matches bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.known[a.Ino]
	if in == nil {
		return 0, true
	}
	return t.keepAttrs(in, a), in.matches(a)
}

// keepAttrs returns the timeout for attributes, and records that they may be cached. If a revocation
// has come since they were read, its notification may have gone already, and none would follow.
func (t *Inodes) keepAttrs(in *inodeState, a *inode.Attr) time.Duration {
	if !t.isCurrent(a) {
		return 0
	}
	in.attrs = true
	return forever
}

// ExpectACL has the next revocation of an inode notify the kernel, even if that has no attributes to drop. The
// kernel keeps an ACL with no timeout, and a lookup that renews the attributes leaves it the old one.
func (t *Inodes) ExpectACL(ino format.Ino) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if in := t.known[ino]; in != nil {
		in.attrs = true
	}
}

// IsDirectory reports whether the kernel knows an inode as a directory.
func (t *Inodes) IsDirectory(ino format.Ino) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.known[ino]
	return in != nil && in.access.mode&syscall.S_IFMT == syscall.S_IFDIR
}

// DeletedAttrs returns the last attributes of a deleted inode that programs can hold
// without opening it through the mount, such as a working directory or a FIFO.
func (t *Inodes) DeletedAttrs(ino format.Ino) (inode.Attr, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	in := t.known[ino]
	if in == nil {
		return inode.Attr{}, false
	}
	now := time.Now()
	a := inode.Attr{Ino: ino, Mode: in.access.mode, UID: in.access.uid, GID: in.access.gid, Atime: now, Mtime: now, Ctime: now}
	return a, a.Type() != format.Regular && a.Type() != format.Symlink
}

func (t *Inodes) addName(at inode.Place, ino format.Ino) {
	if old, ok := t.byName[at]; ok && old == ino {
		return
	}
	t.removeName(at)
	t.byName[at] = ino
	t.known[ino].names.add(at)
}

func (t *Inodes) removeName(at inode.Place) {
	if in := t.known[t.byName[at]]; in != nil {
		in.names.remove(at)
	}
	delete(t.byName, at)
}

// takeNames removes all of an inode's names from the table, and returns them.
func (t *Inodes) takeNames(in *inodeState) []inode.Place {
	names := in.names.appendTo(nil)
	for _, at := range names {
		if t.known[t.byName[at]] == in {
			delete(t.byName, at)
		}
	}
	in.names = places{}
	return names
}
