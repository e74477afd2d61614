package node

import (
	"iter"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/internal/node/itemcache"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An Epoch orders answers and revocations. An answer can reach the owner's caches after
// the revocation that should have removed it. So each answer carries Tx.Epoch, and is
// out of date if a Revocation with a higher epoch has named its inode.
type Epoch uint64

// A Revocation is rights over some inodes of one range that the node is about to give up.
type Revocation struct {
	Epoch Epoch
	Range lock.Range
	// Contents is the inodes that another node may now change.
	Contents lock.KeySet
	// Exclusive is the inodes that another node may now read.
	Exclusive lock.KeySet
	// Names is the inodes whose names another node may now remove. The
	// receiver may take out those not in Needed, and so keep them.
	Names lock.KeySet
	// Needed is the inodes that another node is waiting for. The rest go along with them.
	Needed lock.KeySet
	// All means that nothing cached should answer callers, though no right is given up.
	// With no Epoch, the lease has run out, and any right may be taken at any moment.
	// With one, it comes from InvalidateAll, and the node still serves.
	All bool
}

// A Revoker gives up locks, once nothing on this node depends on them. It also tells
// the node's owner, such as a mount, to drop what that has cached.
type Revoker struct {
	life    *lifetime
	notify  func(*Revocation) // nil if the owner caches nothing
	locks   *Locks
	items   *items
	commits *Committer
	numbers *Numbers
	epoch   atomic.Uint64
}

func (r *Revoker) nextEpoch() Epoch { return Epoch(r.epoch.Add(1)) }

// revoke gives up rights that no operation is using, and that the lock cache lets no ordinary
// one take again. Their next holder must find all that was done under them, and nothing here
// may go on answering from what was cached under them.
//
// No step waits for a lock from another node, so two nodes that give up locks to each other cannot deadlock.
func (r *Revoker) revoke(rev *lock.Revocation, epoch Epoch) {
	r.keepUnissued(rev)
	// 1. The owner drops its caches. A kernel first writes back its dirty pages, in WritingBack
	// operations that need these very rights, which is why those are still let in.
	r.notifyOwner(rev, epoch)
	// 2. Shut those out too, and wait for the last. One that ended after step 3 would leave
	// a write in the transaction that the next holder cannot see.
	for !r.locks.drain(rev) {
		if r.life.sleep(r.life.ctx, time.Millisecond) != nil {
			return
		}
	}
	// 3. Commit what was written under the rights. The next holder reads it from the device.
	if r.isDirty(rev.RangeRights) {
		if rev.Range.Space == leaderpb.SpaceInode {
			r.shareNewInodes(rev)
		}
		if r.commits.sync(r.life.ctx, true) != nil {
			return // the node has failed; the leader will take the lock from it
		}
	}
	// 4. Drop the cached items. This follows the commit, because until then the cache has their
	// only copy, and precedes the release, because GetUnlocked trusts whatever is cached.
	r.dropItems(rev.RangeRights)
	// 5. Tell the leader, along with which of the inodes are open here.
	r.locks.finish(rev)
}

// keepUnissued takes out of a revocation the inodes that this node has yet to make. No other has a use for them.
func (r *Revoker) keepUnissued(rev *lock.Revocation) {
	if rev.Range.Space != leaderpb.SpaceInode {
		return
	}
	for _, b := range r.numbers.tryUnissued() {
		for id := max(b.next, rev.Range.First); id < min(b.end, rev.Range.First+lock.RangeSize); id++ {
			if !rev.Needed.Has(id) {
				rev.Rights[lock.Read].Remove(id)
				rev.Rights[lock.Write].Remove(id)
			}
		}
	}
}

func (r *Revoker) notifyOwner(rev *lock.Revocation, epoch Epoch) {
	if r.notify == nil {
		return
	}
	switch rev.Range.Space {
	case leaderpb.SpaceInode:
		// A kernel keeps no attributes of a shared inode, but it does keep the ACL.
		contents := rev.Rights[lock.Read]
		for id := range rev.Rights[lock.Concurrent].IDs(rev.Range) {
			contents.Add(id)
		}
		r.notify(&Revocation{Epoch: epoch, Range: rev.Range, Contents: contents, Exclusive: rev.Rights[lock.Write], Needed: rev.Needed})
	case leaderpb.SpaceName:
		names := &Revocation{Epoch: epoch, Range: rev.Range, Names: rev.Rights[lock.Read], Needed: rev.Needed}
		r.notify(names)
		rev.Rights[lock.Read] = names.Names
	}
}

// shareNewInodes lets others read the closed files of a small transaction that is about to be
// committed for them. Whoever wants a directory most often wants what is new in it next.
func (r *Revoker) shareNewInodes(rev *lock.Revocation) {
	r.items.mu.Lock()
	inos := r.items.open.FewNewInodes()
	r.items.mu.Unlock()
	r.locks.shareClosed(inos, rev)
}

// isDirty reports whether anything may have been written under some rights and not be durable.
// Writes to the indexes are not in the cache, so the index lock always counts as dirty.
func (r *Revoker) isDirty(h lock.RangeRights) bool {
	dirty := h.Rights[lock.Concurrent] != lock.KeySet{}
	r.items.mu.Lock()
	defer r.items.mu.Unlock()
	for id := range groupsUnder(h.Range, h.Rights[lock.Write]) {
		dirty = dirty || r.items.cache.Dirty(id)
	}
	return dirty
}

// dropItems forgets what another node may now change. Where it may only
// read, the items stay, but their data versions no longer count as unseen.
func (r *Revoker) dropItems(h lock.RangeRights) {
	r.items.mu.Lock()
	defer r.items.mu.Unlock()
	for id := range groupsUnder(h.Range, h.Rights[lock.Write]) {
		r.items.cache.Unmark(id)
	}
	for id := range groupsUnder(h.Range, h.Rights[lock.Read]) {
		r.items.cache.Drop(id)
	}
	for id := range groupsUnder(h.Range, h.Rights[lock.Concurrent]) {
		r.items.cache.Drop(id)
	}
}

// groupsUnder yields the groups of items that some keys of a range guard.
func groupsUnder(r lock.Range, keys lock.KeySet) iter.Seq[itemcache.GroupID] {
	return func(yield func(itemcache.GroupID) bool) {
		if r.Space < leaderpb.SpaceVolume || r.Space > leaderpb.SpaceInode {
			return
		}
		zone := format.ZoneVolume + format.Zone(r.Space-leaderpb.SpaceVolume)
		for id := range keys.IDs(r) {
			if !yield(itemcache.GroupID{Zone: zone, ID: id}) {
				return
			}
		}
	}
}
