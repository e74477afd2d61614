package kernelcache

import (
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An attrState is an inode's size and access, beside what the kernel may have for them.
// Corrector says why the two can differ.
type attrState struct {
	// size is the newest known, and version the data version that came with it.
	size    uint64
	version format.DataVersion
	// announcedAt is the epoch of the last revocation before the size was announced.
	announcedAt node.Epoch
	// The kernel's size lies from low to high, once it has applied the replies sent so far.
	low, high uint64

	// access is the newest known, as of epoch.
	access access
	epoch  node.Epoch

	// boundsPending is set if low and high have moved by a reply that may not have been applied.
	boundsPending bool
	// announced is set if the size comes from another node's announcement. If that node dies
	// before it commits, the size is void and its version is used again.
	announced bool
	// revoked is set if another node may have changed the inode since access was read.
	revoked bool
	// staleAccess is set if the kernel may have an earlier access.
	staleAccess bool

	correction *correction // nil until one is needed
}

// access is what the kernel checks permissions against.
type access struct{ mode, uid, gid uint32 }

func accessOf(a *inode.Attr) access { return access{a.Mode, a.UID, a.GID} }

// isUnset reports whether the kernel has yet to be told anything.
func (v *attrState) isUnset() bool { return v.access.mode == 0 }

// observeSize takes in a size that this node has seen under the file's lock. Requests get here in
// any order, so an older version is ignored. The exception is an announced size, which may be
// void: what was read since the revocation that came before it is the truth, whatever its version.
func (v *attrState) observeSize(size uint64, version format.DataVersion, at node.Epoch) {
	if version >= v.version || v.announced && at >= v.announcedAt {
		v.size, v.version, v.announced = size, version, false
	}
}

// observeGrowth takes in another node's announcement. It reports true if only a look at the file
// can tell whether that came late, or follows an announcement that has become void.
func (v *attrState) observeGrowth(g inode.Growth, lastRevoked node.Epoch) (uncertain bool) {
	furthest := g.Shared && g.Version == v.version && g.Size > v.size
	if g.Version <= v.version && !furthest {
		return v.announced && g.Size > v.size
	}
	v.size, v.version, v.announced, v.announcedAt = g.Size, g.Version, true, lastRevoked
	return false
}

// observe takes in attributes, which are current if no lock has been revoked since they were read.
func (v *attrState) observe(a *inode.Attr, current bool) {
	if v.isUnset() {
		v.low, v.high, v.access = a.Size, a.Size, accessOf(a)
	}
	v.observeSize(a.Size, a.DataVersion, a.Epoch)
	if a.Epoch < v.epoch {
		return
	}
	// The kernel follows the changes that go through it, so only one after a revocation is news to it.
	v.staleAccess = v.staleAccess || v.revoked && v.access != accessOf(a)
	v.access, v.epoch, v.revoked = accessOf(a), a.Epoch, !current
}

// matches reports whether the kernel already has the size and access in a.
func (v *attrState) matches(a *inode.Attr) bool {
	return v.low == a.Size && v.high == a.Size && v.access == accessOf(a) && !v.staleAccess
}

// update gives attributes the newest size and access.
func (v *attrState) update(a *inode.Attr) {
	a.Size, a.Mode, a.UID, a.GID = v.size, v.access.mode, v.access.uid, v.access.gid
}

// set notes a reply that gives the kernel a size whatever else has happened.
func (v *attrState) set(size uint64) {
	if v.low != size || v.high != size {
		v.markBoundsPending()
	}
	v.low, v.high = size, size
	if c := v.correction; c != nil {
		c.sets++
	}
}

func (v *attrState) markBoundsPending() {
	v.boundsPending = true
	if c := v.correction; c != nil {
		c.moves++
	}
}
