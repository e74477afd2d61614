package node

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/blockdev"
	"github.com/scout-archive/scout/internal/extent"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lsm"
	"github.com/scout-archive/scout/internal/wire"
)

const (
	metaRefill = 1024
	// commitPatience is how long a commit waits for metadata space before the node gives up.
	commitPatience = time.Minute
	// maxReturn is how many extents one request gives back.
	maxReturn = 2048
)

var errFragmented = errors.New("free metadata space is too fragmented")

// pools are the space and the numbers that the leader has granted to this node.
type pools struct {
	// requesting is held across each request: the leader remembers only the last.
	requesting  sync.Mutex
	lastRequest uint64

	mu sync.Mutex
	// owned mirrors the leader's record. free is the part that nothing has been written to.
	owned, free [format.Regions]extent.Set
	cursor      blockdev.BlockNo // where the next file starts
	dataRefill  uint64
	batches     []numbers // granted and not yet begun

	numbering sync.Mutex
	current   [2]numbers // for files and everything else; for directories
}

type numbers struct{ next, end uint64 }

// request sends one change to the leader, and returns once it is durable.
func (n *Node) request(req *wire.CommitRequest) error {
	p := &n.pools
	p.requesting.Lock()
	defer p.requesting.Unlock()
	p.lastRequest++
	req.Member, req.Number = n.id.Load(), p.lastRequest
	// Only the node's end may interrupt this: the outcome must be known.
	reply, err := call(n.ctx, n, func(l *link) (*wire.CommitReply, error) { return l.Commit(n.ctx, req) })
	if err != nil {
		n.fail(err)
		return err
	}
	n.observe(reply.GetRoot())
	return p.account(req, reply)
}

func (p *pools) account(req *wire.CommitRequest, reply *wire.CommitReply) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, record := range append(req.GetCompaction().GetSegments(), req.GetSegments()...) {
		seg, err := lsm.ParseSegment(record)
		if err != nil {
			return err
		}
		p.owned[format.Meta].RemoveAll(seg.Extents)
	}
	for _, e := range req.GetUsed() {
		p.owned[format.Data].Remove(e.Blocks())
	}
	for r, pool := range req.GetPools() {
		for _, e := range pool.GetReturned() {
			p.owned[r].Remove(e.Blocks())
		}
	}
	for r, grant := range reply.GetPools() {
		for _, e := range grant.GetExtents() {
			p.free[r].AddAll(p.owned[r].Missing(e.Blocks()))
			p.owned[r].Add(e.Blocks())
		}
	}
	if batch := reply.GetNumbers(); batch != nil {
		p.batches = append(p.batches, numbers{batch.GetStart(), batch.GetStart() + batch.GetCount()})
	}
	return nil
}

func (p *pools) available(r format.Region) uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.free[r].Blocks()
}

func (p *pools) putBack(r format.Region, extents []blockdev.Extent) {
	if len(extents) > 0 {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.free[r].AddAll(extents)
	}
}

func (n *Node) refill(r format.Region, need, want uint64) error {
	req := &wire.CommitRequest{Pools: []*wire.PoolRequest{{}, {}}}
	req.Pools[r].Need, req.Pools[r].Want = need, want
	return n.request(req)
}

// returnPools gives back all unused space, because some node has run out.
func (n *Node) returnPools() error {
	for more := true; more; {
		req, count := &wire.CommitRequest{Pools: []*wire.PoolRequest{{}, {}}}, 0
		n.pools.mu.Lock()
		for r := range format.Regions {
			free := &n.pools.free[r]
			for _, e := range free.Take(free.Blocks(), maxReturn, 1) {
				req.Pools[r].Returned = append(req.Pools[r].Returned, wire.FromExtent(e))
				count++
			}
		}
		n.pools.dataRefill = 0
		n.pools.mu.Unlock()
		if more = count >= maxReturn; count > 0 {
			if err := n.request(req); err != nil {
				return err
			}
		}
	}
	return nil
}

// Number returns a number that has never been used on the volume: an inode
// number, a position in a directory, or an id. Directories draw on a batch of
// their own, so that they do not share lock ranges with files.
func (n *Node) Number(directory bool) (uint64, error) {
	p := &n.pools
	p.numbering.Lock()
	defer p.numbering.Unlock()
	batch := &p.current[0]
	if directory {
		batch = &p.current[1]
	}
	if batch.next == batch.end {
		if err := n.request(&wire.CommitRequest{WantNumbers: true}); err != nil {
			return 0, err
		}
		p.mu.Lock()
		*batch, p.batches = p.batches[0], nil
		p.mu.Unlock()
	}
	batch.next++
	return batch.next - 1, nil
}

// SkipNumbers makes sure that no node that joins later, nor this one, issues a
// number up to last. The node must be the volume's only member, and idle.
func (n *Node) SkipNumbers(last uint64) error {
	p := &n.pools
	p.numbering.Lock()
	defer p.numbering.Unlock()
	if err := n.request(&wire.CommitRequest{WantNumbers: true, NumbersAbove: last}); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.current, p.batches = [2]numbers{}, nil
	return nil
}

// metaSpace is where segments go.
type metaSpace struct {
	node     *Node
	patience time.Duration
}

func (s metaSpace) NewID() (lsm.SegmentID, error) {
	id, err := s.node.Number(false)
	return lsm.SegmentID(id), err
}

func (s metaSpace) Free(extents []blockdev.Extent) { s.node.pools.putBack(format.Meta, extents) }

func (s metaSpace) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	n := s.node
	for try, start := 0, time.Now(); ; try++ {
		extents, err := n.pools.takeMeta(blocks)
		if err == nil && extents != nil || err != nil && try > 0 {
			return extents, err
		}
		if time.Since(start) > s.patience {
			return nil, fmt.Errorf("no room for %d blocks in the metadata region", blocks)
		}
		if try > 0 {
			// Others may hold it. The sync waits for this very commit, so it cannot be waited for.
			ctx, cancel := context.WithTimeout(n.ctx, 50*time.Millisecond)
			_ = n.syncAll(ctx, true)
			cancel()
			if err := n.sleep(n.ctx, time.Duration(min(try, 50))*time.Millisecond); err != nil {
				return nil, err
			}
		}
		if err := n.refill(format.Meta, blocks, blocks+metaRefill); err != nil {
			return nil, err
		}
	}
}

// takeMeta returns nothing, and no error, if the pool is too small.
func (p *pools) takeMeta(blocks uint64) ([]blockdev.Extent, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	free := &p.free[format.Meta]
	before := free.Blocks()
	if before < blocks {
		return nil, nil
	}
	for _, good := range []uint64{blocks, blocks/lsm.MaxExtents + 1} {
		extents := free.Take(blocks, lsm.MaxExtents, good)
		if before-free.Blocks() == blocks {
			return extents, nil
		}
		free.AddAll(extents)
	}
	return nil, errFragmented
}
