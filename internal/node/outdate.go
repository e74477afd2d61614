package node

import (
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A change that this node makes beside its owner, as scoutd does beside its
// mount, takes no lock away. So the owner is told of it as if one had gone.
// The caller has finished its operation, and holds no lock.

// Outdate returns once the owner has dropped an inode's attributes and pages,
// and has written back those that were dirty.
func (n *Node) Outdate(ino format.Ino) {
	if n.opts.OnLoss != nil {
		l := n.newLoss(wire.SpaceInode, ino)
		l.Contents.Add(uint64(ino))
		n.opts.OnLoss(l)
	}
}

// OutdateNames returns once the owner has dropped an inode's names.
func (n *Node) OutdateNames(ino format.Ino) {
	if n.opts.OnLoss != nil {
		l := n.newLoss(wire.SpaceName, ino)
		l.Names.Add(uint64(ino))
		l.Needed = l.Names
		n.opts.OnLoss(l)
	}
}

// Distrust returns once the node's owner has dropped all that it has cached, so
// that callers come to the node again. The Loss has Lapse set, and an epoch.
func (n *Node) Distrust() {
	if n.opts.OnLoss != nil {
		n.opts.OnLoss(&Loss{Lapse: true, Epoch: Epoch(n.locks.epoch.Add(1))})
	}
}

func (n *Node) newLoss(space uint8, ino format.Ino) *Loss {
	return &Loss{Epoch: Epoch(n.locks.epoch.Add(1)), Range: lock.Key{Space: space, ID: uint64(ino)}.Range()}
}
