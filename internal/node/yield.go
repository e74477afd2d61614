package node

import (
	"time"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An Epoch orders answers and losses. An answer is out of date if a Loss with
// a higher epoch has named its inode.
type Epoch uint64

// A Loss is rights over some inodes of one range that the node is about to give up.
type Loss struct {
	Epoch Epoch
	Range lock.Range
	// Contents is the inodes that another node may now change.
	Contents lock.Set
	// Exclusive is the inodes that another node may now read.
	Exclusive lock.Set
	// Names is the inodes whose names another node may now remove. The
	// receiver may take out those not in Needed, and so keep them.
	Names lock.Set
	// Needed is the inodes that another node is waiting for. The rest go along with them.
	Needed lock.Set
	// Lapse, which comes alone, means that the lease has run out. No right is
	// given up, but any may be taken, so nothing cached should answer callers.
	// With an Epoch it comes from Distrust instead, and the node still serves.
	Lapse bool
}

// yield gives up rights that no operation is using.
func (n *Node) yield(y *lock.Yield, epoch Epoch) {
	n.keepUnissued(y)
	n.announce(y, epoch)
	for !n.seal(y) {
		if n.sleep(n.ctx, time.Millisecond) != nil {
			return
		}
	}
	if n.isDirty(y.Holding) {
		if y.Range.Space == wire.SpaceInode {
			n.offerFresh()
		}
		if n.sync(n.ctx, true) != nil {
			return // the node has failed; the leader will take the lock from it
		}
	}
	n.forget(y.Holding)
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	n.locks.cache.Finish(y)
}

// keepUnissued takes out of a yield the inodes that this node has yet to make. No other has a use for them.
func (n *Node) keepUnissued(y *lock.Yield) {
	if y.Range.Space != wire.SpaceInode || !n.pools.numbering.TryLock() {
		return
	}
	batches := n.pools.current
	n.pools.numbering.Unlock()
	for _, b := range batches {
		for id := max(b.next, y.Range.First); id < min(b.end, y.Range.First+lock.RangeSize); id++ {
			if !y.Needed.Has(id) {
				y.Rights[lock.Read].Remove(id)
				y.Rights[lock.Write].Remove(id)
			}
		}
	}
}

// offerFresh lets others read the closed files of a small transaction that is
// about to be committed for them. Whoever wants a directory most often wants what is new in it next.
func (n *Node) offerFresh() {
	n.mu.Lock()
	fresh := n.open.fresh
	n.mu.Unlock()
	if len(fresh) > fewFresh {
		return
	}
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	for _, ino := range fresh {
		if _, open := n.locks.pins[ino]; !open {
			n.locks.cache.Revoke(lock.Want{Key: lockKey(ino.Key(0, 0, 0)), Mode: lock.Read})
		}
	}
}

func (n *Node) announce(y *lock.Yield, epoch Epoch) {
	if n.opts.OnLoss == nil {
		return
	}
	switch y.Range.Space {
	case wire.SpaceInode:
		n.opts.OnLoss(&Loss{Epoch: epoch, Range: y.Range, Contents: y.Rights[lock.Read], Exclusive: y.Rights[lock.Write], Needed: y.Needed})
	case wire.SpaceName:
		loss := &Loss{Epoch: epoch, Range: y.Range, Names: y.Rights[lock.Read], Needed: y.Needed}
		n.opts.OnLoss(loss)
		y.Rights[lock.Read] = loss.Names
	}
}

func (n *Node) seal(y *lock.Yield) bool {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	return n.locks.cache.Seal(y)
}

// eachGroup visits the cached groups under some keys of a range. The caller holds n.mu.
func (n *Node) eachGroup(r lock.Range, keys lock.Set, visit func(*group)) {
	if r.Space < wire.SpaceVolume || r.Space > wire.SpaceInode {
		return
	}
	zone := format.ZoneVolume + format.Zone(r.Space-wire.SpaceVolume)
	for id := range keys.IDs(r) {
		if g := n.cache.groups[groupID{zone, id}]; g != nil {
			visit(g)
		}
	}
}

func (n *Node) isDirty(h lock.Holding) bool {
	dirty := h.Rights[lock.Concurrent] != lock.Set{}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.eachGroup(h.Range, h.Rights[lock.Write], func(g *group) { dirty = dirty || g.txn > n.cache.committed })
	return dirty
}

func (n *Node) forget(h lock.Holding) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.eachGroup(h.Range, h.Rights[lock.Write], func(g *group) { g.mark = 0 })
	n.eachGroup(h.Range, h.Rights[lock.Read], n.cache.drop)
}
