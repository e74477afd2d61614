package sharing

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Holding is one node's hold on a shared inode, from the grant of its lock to the release.
// The node's operations use that lock one at a time, and only the one that has it may use the Holding.
type Holding struct {
	Ino format.Ino
	// Start is the file as it was before any node shared it. It is set once LockBytes has succeeded.
	Start *leaderpb.FileState
	// End is the end of the furthest write that this node has made.
	End uint64
	// AfterData and AfterSpare are where the blocks for the next write would best begin.
	AfterData, AfterSpare blockdev.BlockNo
	// Misses counts the names that have been found absent. NamesAt is the count at which to look into loading all names.
	Misses, NamesAt uint64

	root   *leaderpb.Root // of the grant
	leader Leader
	now    func() time.Time
	// narrow is set once the leader has said that it grants only what is needed.
	narrow bool
	// names has the hashes of the names, or of the families, on which the node has a sublock.
	names map[uint64]struct{}
	// bytes is the same for a file. It counts bytes, not blocks.
	bytes   extent.Set
	writers map[uint64]stride

	// requests counts those for single names. The others are from when asksTooOften last looked.
	requests, changesCounted uint64
	countedAt                time.Time

	changes    atomic.Uint64
	tooCostly  atomic.Bool
	hadCompany atomic.Bool
	// The Table's mutex guards these.
	lastMet, lastChange time.Time
	lookups             int // since lastChange
	// abandoned is set once the node itself has asked for the lock to go.
	abandoned bool
}

func newHolding(ino format.Ino, root *leaderpb.Root, leader Leader, now func() time.Time) *Holding {
	return &Holding{Ino: ino, root: root, leader: leader, now: now, names: map[uint64]struct{}{}, writers: map[uint64]stride{}, lastMet: now(), lastChange: now(), countedAt: now()}
}

// Applied notes a change that has entered the node's transaction.
func (h *Holding) Applied(c *txn.Change) {
	h.changes.Add(c.Count)
	h.End = max(h.End, c.End)
}

func (h *Holding) ask(ctx context.Context, req *leaderpb.SublockRequest) (*leaderpb.SublockReply, error) {
	req.Ino, req.Term, req.Number = uint64(h.Ino), h.root.GetTerm(), h.root.GetNumber()
	reply, err := h.leader(ctx, req)
	if reply.GetSharers() > 1 {
		h.hadCompany.Store(true)
	}
	return reply, err
}
