package node

import (
	"sync"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	metaRefill = 1024
	// commitPatience is how long a commit waits for metadata space before the node gives up.
	commitPatience = time.Minute
	// maxReturn is how many extents one request gives back.
	maxReturn = 2048
)

// pools are the space and the numbers that the leader has granted to this node.
type pools struct {
	// requesting is held across each request: the leader remembers only the last.
	requesting  sync.Mutex
	lastRequest uint64

	mu sync.Mutex
	// owned mirrors the leader's record. free is the part that nothing has been written to.
	owned, free [format.Regions]extent.Set
	// borrowed is free data space from the staging reserve. It is owned, and is not in free.
	borrowed   extent.Set
	cursor     blockdev.BlockNo // where the next file starts
	dataRefill uint64
	batches    []numbers // granted and not yet begun
	// setAside has the blocks in all SetAsides, by account.
	setAside map[format.Account]uint64
	trims    uint64

	numbering sync.Mutex
	current   [2]numbers // for files and everything else; for directories
}

// request sends one change to the leader, and returns once it is durable.
func (n *Node) request(req *wire.CommitRequest) error {
	return n.requestInto(&n.pools.free[format.Data], req)
}

// requestInto is request, with the pool that takes any data space that is granted.
func (n *Node) requestInto(dataPool *extent.Set, req *wire.CommitRequest) error {
	p := &n.pools
	p.requesting.Lock()
	defer p.requesting.Unlock()
	p.lastRequest++
	req.Member, req.Number = n.id.Load(), p.lastRequest
	req.OldestIntent = n.generations.oldestIntent()
	// Only the node's end may interrupt this: the outcome must be known.
	reply, err := call(n.ctx, n, func(l *link) (*wire.CommitReply, error) { return l.Commit(n.ctx, req) })
	if err != nil {
		n.fail(err)
		return err
	}
	n.observe(reply.GetRoot())
	return p.account(req, reply, dataPool)
}

func (p *pools) account(req *wire.CommitRequest, reply *wire.CommitReply, dataPool *extent.Set) error {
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
	into := [format.Regions]*extent.Set{format.Meta: &p.free[format.Meta], format.Data: dataPool}
	for r, grant := range reply.GetPools() {
		for _, e := range grant.GetExtents() {
			into[r].AddAll(p.owned[r].Missing(e.Blocks()))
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

func (n *Node) refill(r format.Region, pool *wire.PoolRequest) error {
	req := &wire.CommitRequest{Pools: []*wire.PoolRequest{{}, {}}}
	req.Pools[r] = pool
	return n.request(req)
}

// returnPools gives back all unused space, because some node has run out.
func (n *Node) returnPools() error {
	for more := true; more; {
		req, count := &wire.CommitRequest{Pools: []*wire.PoolRequest{{}, {}}}, 0
		n.pools.mu.Lock()
		giveBack := func(r format.Region, free *extent.Set) {
			for _, e := range free.Take(free.Blocks(), maxReturn, 1) {
				req.Pools[r].Returned = append(req.Pools[r].Returned, wire.FromExtent(e))
				count++
			}
		}
		giveBack(format.Meta, &n.pools.free[format.Meta])
		giveBack(format.Data, &n.pools.free[format.Data])
		giveBack(format.Data, &n.pools.borrowed)
		n.pools.dataRefill = 0
		n.pools.mu.Unlock()
		more = count >= maxReturn
		if count > 0 {
			if err := n.request(req); err != nil {
				return err
			}
		}
	}
	return nil
}
