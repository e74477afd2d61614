package fuse

import (
	"time"

	gofuse "github.com/hanwen/go-fuse/v2/fuse"

	"github.com/scout-archive/scout/internal/access/fuse/proc"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Dropping an inode's attributes does not make the kernel forget them. It asks
// again, but discards the reply if a notification, a write or another reply has
// come between, and goes on with the size, mode and owner that it had. It also
// uses its size in many places without asking. So the mount keeps track of those
// values, and corrects them before it answers; see correct.go.

// A view is what the kernel may have for an inode's size and access, beside what they are.
type view struct {
	// size is the newest known, and version the data version that came with it.
	size    uint64
	version format.DataVersion
	// announcedAt is the epoch of the last loss before the size was announced.
	announcedAt node.Epoch
	// The kernel's size lies from low to high, once it has applied the replies sent so far.
	low, high uint64

	// access is the newest known, as of epoch.
	access access
	epoch  node.Epoch

	// unsettled is set if low and high have moved by a reply that may not have been applied.
	unsettled bool
	// announced is set if another node has told the size. If that node dies before it commits,
	// the size is void and its version is used again.
	announced bool
	// lost is set if another node may have changed the inode since access was read.
	lost bool
	// oldAccess is set if the kernel may have an earlier access.
	oldAccess bool

	correction *correction // nil until one is needed
}

// access is what the kernel checks permissions against.
type access struct{ mode, uid, gid uint32 }

func accessOf(a *inode.Attr) access { return access{a.Mode, a.UID, a.GID} }

// isBlank reports whether the kernel has yet to be told anything.
func (v *view) isBlank() bool { return v.access.mode == 0 }

// learnSize takes in a size that this node has seen under the file's lock.
func (v *view) learnSize(size uint64, version format.DataVersion, at node.Epoch) {
	if version >= v.version || v.announced && at >= v.announcedAt {
		v.size, v.version, v.announced = size, version, false
	}
}

// hear takes in another node's announcement. It reports true if only a look at the file can
// tell whether that came late, or follows an announcement that has become void.
func (v *view) hear(g inode.Growth, lastLoss node.Epoch) (inDoubt bool) {
	if g.Version <= v.version {
		return v.announced && g.Size > v.size
	}
	v.size, v.version, v.announced, v.announcedAt = g.Size, g.Version, true, lastLoss
	return false
}

// learn takes in attributes, which are current if no lock has been lost since they were read.
func (v *view) learn(a *inode.Attr, current bool) {
	if v.isBlank() {
		v.low, v.high, v.access = a.Size, a.Size, accessOf(a)
	}
	v.learnSize(a.Size, a.DataVersion, a.Epoch)
	if a.Epoch < v.epoch {
		return
	}
	// The kernel follows the changes that go through it.
	v.oldAccess = v.oldAccess || v.lost && v.access != accessOf(a)
	v.access, v.epoch, v.lost = accessOf(a), a.Epoch, !current
}

// agrees reports whether the kernel already has the size and access in a.
func (v *view) agrees(a *inode.Attr) bool {
	return v.low == a.Size && v.high == a.Size && v.access == accessOf(a) && !v.oldAccess
}

// update gives attributes the newest size and access.
func (v *view) update(a *inode.Attr) {
	a.Size, a.Mode, a.UID, a.GID = v.size, v.access.mode, v.access.uid, v.access.gid
}

// set notes a reply that gives the kernel a size whatever else has happened.
func (v *view) set(size uint64) {
	if v.low != size || v.high != size {
		v.unsettle()
	}
	v.low, v.high = size, size
	if c := v.correction; c != nil {
		c.sets++
	}
}

func (v *view) unsettle() {
	v.unsettled = true
	if c := v.correction; c != nil {
		c.moves++
	}
}

// isCurrent reports whether no loss has overtaken attributes. The caller holds the mutex.
func (k *kernel) isCurrent(a *inode.Attr) bool { return *k.attrsLost.at(a.Ino) <= a.Epoch }

func (k *kernel) isOvertaken(a *inode.Attr) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return !k.isCurrent(a)
}

// learn takes in attributes, and reports whether the kernel is sure to have their size and access already.
func (k *kernel) learn(a *inode.Attr) (agrees bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[a.Ino]
	if in == nil {
		return true
	}
	in.learn(a, k.isCurrent(a))
	return in.agrees(a) && !in.unsettled
}

// learnSize takes in the size that one of this node's changes has left.
func (k *kernel) learnSize(ino format.Ino, w fs.Written) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if in := k.inodes[ino]; in != nil {
		in.learnSize(w.Size, w.Version, w.Epoch)
	}
}

// mayExceed reports whether the kernel's size for a file may be above size.
func (k *kernel) mayExceed(ino format.Ino, size uint64) bool {
	k.settle(ino)
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	return in != nil && in.high > size
}

// mayHaveHadSize reports whether the kernel may have had a size when a call began that has only now come.
func (k *kernel) mayHaveHadSize(ino format.Ino, size uint64) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil {
		return false
	}
	return in.low <= size && size <= in.high || in.correction != nil && time.Since(in.correction.ended) < proc.RunTimeout
}

// tellAll comes before a reply whose attributes the kernel applies even over a
// notification that came first. It updates them, in case a loss has overtaken them.
// The kernel caches none of them, so only a reply with mayRaise needs to give it a larger size.
func (k *kernel) tellAll(h *gofuse.InHeader, a *inode.Attr, mayRaise bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if in := k.inodes[a.Ino]; in != nil {
		in.learn(a, k.isCurrent(a))
		k.tellAllLocked(h, in, a, mayRaise)
	}
}

func (k *kernel) tellAllLocked(h *gofuse.InHeader, in *inodeState, a *inode.Attr, mayRaise bool) {
	k.awaitNoRaise(in)
	in.update(a)
	if !mayRaise {
		a.Size = min(a.Size, in.high) // The rest is left to raise, which first waits for readers.
	}
	in.set(a.Size)
	in.oldAccess = false
	k.unapplied.add(h, a.Ino, setsSize)
}

// awaitNoRaise comes before a reply that sets the size. If that and a raise could be applied
// in either order, the kernel might zero cached bytes. A raise under way waits for nothing.
func (k *kernel) awaitNoRaise(in *inodeState) {
	if c := in.correction; c != nil {
		_ = k.await(k.ctx, c, func() bool { return !c.raising }) // fails only as the mount stops
	}
}

// tellEmpty comes before the reply to an open with O_TRUNC, after which the kernel sets its size to 0.
func (k *kernel) tellEmpty(h *gofuse.InHeader, a *inode.Attr) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[a.Ino]
	if in == nil {
		return
	}
	in.learn(a, k.isCurrent(a))
	k.awaitNoRaise(in)
	in.set(0)
	k.unapplied.add(h, a.Ino, setsSize)
	if in.size > 0 {
		go k.raise(k.ctx, a.Ino) // Another node has written to the file already.
	}
}

// tellEnd comes before the reply to a change, after which the kernel raises its size to end.
//
// It waits for a correction that lowers the size. Each such reply makes the kernel
// discard the helper's, so a steady writer would keep that from ever succeeding.
func (k *kernel) tellEnd(h *gofuse.InHeader, ino format.Ino, end uint64, effect replyEffect) {
	k.mu.Lock()
	defer k.mu.Unlock()
	in := k.inodes[ino]
	if in == nil {
		return
	}
	switch c := in.correction; {
	case c == nil:
	case effect == raisesSize:
		_ = k.await(k.ctx, c, func() bool { return c.truncations == 0 }) // fails only as the mount stops
	default:
		c.sets++ // It cannot wait: until it is answered, the kernel takes no size from the helper.
	}
	if in.lost && in.low < end {
		in.unsettle() // Until this is applied, the kernel may have a size from before another node's change.
	}
	in.low, in.high = max(in.low, end), max(in.high, end)
	k.unapplied.add(h, ino, effect)
}
