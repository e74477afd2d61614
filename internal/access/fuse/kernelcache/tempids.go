package kernelcache

import (
	"maps"
	"slices"
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/spinlock"
	"github.com/scout-archive/scout/internal/volume/format"
)

// TempIDs gives directories temporary node ids.
//
// The kernel has one entry for a directory, and moves it when a lookup finds the
// directory under another parent. Inside a rename it cannot, since that holds the
// mutex for moves, and the program gets ESTALE.
//
// So a thread that is in a rename gets a temporary id for such a directory, which the kernel
// takes for another directory with the same attributes. The kernel may cache nothing under that id,
// and any other thread's lookup finds the real one, so it lasts for that one call.
// That call can only look up names in it, check its permissions, and rename.
type TempIDs struct {
	mu     *spinlock.Mutex
	kernel *Notifier
	inodes *Inodes
	names  *Names

	// issued has the ids that the kernel has not forgotten.
	issued     map[uint64]struct{}
	lastSerial uint64
	// walks has the threads that are in a rename, and have met a directory whose place is uncertain.
	walks map[proc.Thread]*walk
}

// A temporary id is the inode's number, with a serial number in these bits.
const (
	tempIDShift = 48
	tempIDBits  = 0x7fff << tempIDShift
)

// UnusedID is no inode's number, and no temporary id.
const UnusedID = 1<<tempIDShift - 1

// RetryWindow is how long a path walk may take to come back after ESTALE, and then to finish.
const RetryWindow = 2 * time.Second

// IsTempID reports whether a node id is a temporary one.
func IsTempID(id uint64) bool { return id&tempIDBits != 0 }

// InodeOf returns the inode that any node id stands for.
func InodeOf(id uint64) format.Ino { return format.Ino(id &^ tempIDBits) }

// A walk is the lookups of one call to rename.
type walk struct {
	// uncertain has the directories with an uncertain place for which it got the real id.
	uncertain []format.Ino
	// repeated is set once it has come to one of them again, as the kernel does after ESTALE.
	repeated bool
	last     time.Time
}

// IsNeeded reports whether a lookup that has found an inode must answer with a temporary id.
//
// If the kernel does have a directory in its right place, a temporary id would make it drop that name.
// So one that is not known to have moved gets a temporary id only on the call's second walk.
func (s *TempIDs) IsNeeded(t proc.Thread, ino format.Ino, moved bool) bool {
	s.mu.Lock()
	in := s.inodes.known[ino]
	uncertain := in != nil && in.placeUncertain
	s.mu.Unlock()
	if !uncertain || !t.IsRenaming() {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.walks, func(_ proc.Thread, w *walk) bool { return time.Since(w.last) > RetryWindow })
	if s.walks[t] == nil {
		s.walks[t] = &walk{}
	}
	w := s.walks[t]
	w.repeated, w.last = w.repeated || slices.Contains(w.uncertain, ino), time.Now()
	if moved || w.repeated {
		return true
	}
	w.uncertain = append(w.uncertain, ino)
	return false
}

// EndWalk follows a thread's rename.
func (s *TempIDs) EndWalk(t proc.Thread) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.walks, t)
}

// Issue fills in a reply with a temporary id for a directory.
func (s *TempIDs) Issue(a *inode.Attr, out *gofuse.EntryOut) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastSerial = s.lastSerial%(tempIDBits>>tempIDShift) + 1
	out.NodeId = uint64(a.Ino) | s.lastSerial<<tempIDShift
	EncodeAttr(&out.Attr, a)
	s.issued[out.NodeId] = struct{}{}
}

// Forget handles the kernel's FORGET of a temporary id.
func (s *TempIDs) Forget(id uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.issued, id)
}

// RenamedIn follows a rename with one end under a temporary id. The kernel has changed
// that name only there, and would go on showing the old one in the real directory.
func (s *TempIDs) RenamedIn(temp inode.Place) {
	at := inode.Place{Dir: InodeOf(uint64(temp.Dir)), Name: temp.Name}
	s.mu.Lock()
	s.inodes.removeName(at)
	if moved, isDir := s.inodes.dirs.vacate(at); isDir {
		s.inodes.dirs.put(moved, temp)
	}
	s.names.removing[at.Dir]++ // The rename holds the real directory's lock, if its other end is there.
	s.mu.Unlock()
	if !s.names.invalidate(at.Dir, []string{at.Name}, s.names.kernel.conn.EntryNotify) {
		s.names.invalidateAll()
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.names.doneRemoving(at.Dir)
}

// InvalidateDirs drops the attributes of each directory that has a temporary id, through which a rename may have changed it.
func (s *TempIDs) InvalidateDirs() {
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.issued))
	s.mu.Unlock()
	for _, id := range ids {
		s.kernel.InvalidateAttrs(InodeOf(id))
	}
}
