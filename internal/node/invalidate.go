package node

import (
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A change that this node makes beside its owner, as scoutd does beside its mount,
// revokes no lock, and the owner's caches would go on showing the old state. So the
// methods here tell the owner of it as if a lock had gone. Their caller has finished its
// operation and holds no lock, because the owner may need one to write back its pages.

// Invalidate returns once the owner has dropped an inode's attributes and pages,
// and has written back those that were dirty.
func (r *Revoker) Invalidate(ino format.Ino) {
	if r.notify != nil {
		v := r.newRevocation(leaderpb.SpaceInode, ino)
		v.Contents.Add(uint64(ino))
		r.notify(v)
	}
}

// InvalidateNames returns once the owner has dropped an inode's names.
func (r *Revoker) InvalidateNames(ino format.Ino) {
	if r.notify != nil {
		v := r.newRevocation(leaderpb.SpaceName, ino)
		v.Names.Add(uint64(ino))
		v.Needed = v.Names
		r.notify(v)
	}
}

// InvalidateAll returns once the owner has dropped all that it has cached, so that callers come to the node again.
func (r *Revoker) InvalidateAll() {
	if r.notify != nil {
		r.notify(&Revocation{All: true, Epoch: r.nextEpoch()})
	}
}

// leaseExpired has the owner drop all that it has cached. It does not wait,
// because the owner may need operations for that, and those wait for the lease.
func (r *Revoker) leaseExpired() {
	if r.notify != nil {
		go r.notify(&Revocation{All: true})
	}
}

func (r *Revoker) newRevocation(space uint8, ino format.Ino) *Revocation {
	return &Revocation{Epoch: r.nextEpoch(), Range: lock.Key{Space: space, ID: uint64(ino)}.Range()}
}
