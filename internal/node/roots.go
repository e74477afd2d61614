package node

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/node/datapath/readahead"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// A root is one commit of the volume. Its manifest is read when first needed.
type root struct {
	*leaderpb.Root

	mu      sync.Mutex
	version *lsm.Version
}

func (r *root) load(manifests *volume.ManifestReader) (*lsm.Version, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.version != nil {
		return r.version, nil
	}
	ref, err := btree.ParseRef(r.GetTree())
	if err == nil {
		r.version, err = manifests.Read(ref, format.TreeEdits(r.GetEdits()))
	}
	return r.version, err
}

// roots keeps the newest root that the node has heard of. Roots come with grants and replies, in any order.
type roots struct {
	newest atomic.Pointer[root] // nil until the node has joined
	// lastSeq is the highest Seq in any of those roots, or issued by this node.
	lastSeq   atomic.Uint64
	readAhead *readahead.Reader
}

// observe takes note of a root, if it is the newest yet. r may be nil.
func (rs *roots) observe(r *leaderpb.Root) {
	for seen := rs.lastSeq.Load(); seen < r.GetLastSeq() && !rs.lastSeq.CompareAndSwap(seen, r.GetLastSeq()); {
		seen = rs.lastSeq.Load()
	}
	for r != nil {
		old := rs.newest.Load()
		if old != nil && len(old.GetLost()) > 0 && r.After(old.Root) {
			// The new root may say that a lost member has stopped, and its blocks are then
			// trusted again. What was read ahead may be from before its last late write.
			rs.readAhead.Invalidate()
		}
		if old != nil && !r.After(old.Root) || rs.newest.CompareAndSwap(old, &root{Root: r}) {
			return
		}
	}
}

// nextSeq returns the time, unless that is not above every Seq that the node has seen or issued.
// So a host whose clock is slow still puts nothing behind a cursor that a query has returned.
func (rs *roots) nextSeq() format.Seq {
	for {
		last := rs.lastSeq.Load()
		next := max(last+1, uint64(time.Now().UnixNano()))
		if rs.lastSeq.CompareAndSwap(last, next) {
			return format.Seq(next)
		}
	}
}

// meta and data return the size and the free blocks of a region, as of the newest root.
func (rs *roots) meta() *leaderpb.Space { return rs.newest.Load().GetMeta() }
func (rs *roots) data() *leaderpb.Space { return rs.newest.Load().GetData() }

// lostMember returns nil unless the newest root lists the member as lost.
func (rs *roots) lostMember(id format.MemberID) *leaderpb.LostMember {
	for _, lost := range rs.newest.Load().GetLost() {
		if lost.GetId() == uint64(id) {
			return lost
		}
	}
	return nil
}
