// Package pool holds the free space that the leader has granted to one node, and
// chooses the blocks that files and segments get from it.
//
// The leader counts a block as the node's from its grant until a commit says that
// it is used or returned. So taking a block from the pool needs no message, and if
// the node crashes, whatever it had taken and not committed is free again.
//
// The package does no I/O. A pool that runs dry says so, and its owner asks the
// leader for more and passes the reply to Record.
package pool

import (
	"errors"
	"sync"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

const (
	// minDataRefill is a node's first grant of data space, in blocks.
	minDataRefill = 8 << 20 / blockdev.BlockSize
	// MaxDataRefill is the size up to which the grants double.
	MaxDataRefill = 256 << 20 / blockdev.BlockSize
	// maxGap is the most room left after a growing file whose way is blocked.
	maxGap = 16 << 20 / blockdev.BlockSize
	// maxReturn is the most extents that one request gives back from each list of free space.
	maxReturn = 2048
)

// ErrFragmented means that the pool has enough blocks for a segment, but in too many pieces.
var ErrFragmented = errors.New("free metadata space is too fragmented")

// A Pool is safe for concurrent use. The zero Pool is empty.
type Pool struct {
	mu sync.Mutex
	// owned mirrors the leader's record. free is the part that may be handed out.
	owned, free [format.Regions]extent.Set
	// borrowed is free data space from the staging reserve. It is owned, and is not in free.
	borrowed   extent.Set
	cursor     blockdev.BlockNo // where the next file starts
	dataRefill uint64
	// setAside counts the blocks in all SetAsides, by account.
	setAside map[format.Account]uint64
	trims    uint64
}

// A Source says where the data space of a grant comes from.
type Source uint8

const (
	// Ordinary space is for any writer.
	Ordinary Source = iota
	// StagingReserve space is kept apart, for TakeBorrowed.
	StagingReserve
)

// Record takes in a request that the leader has committed, and what it granted in reply.
// Requests must be recorded in the order in which they were committed.
func (p *Pool) Record(req *leaderpb.CommitRequest, reply *leaderpb.CommitReply, source Source) error {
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
	into := [format.Regions]*extent.Set{format.Meta: &p.free[format.Meta], format.Data: &p.free[format.Data]}
	if source == StagingReserve {
		into[format.Data] = &p.borrowed
	}
	for r, grant := range reply.GetPools() {
		for _, e := range grant.GetExtents() {
			// A reply may name blocks that the node already owns, and has perhaps
			// written to. To count those as free would hand them out twice.
			into[r].AddAll(p.owned[r].Missing(e.Blocks()))
			p.owned[r].Add(e.Blocks())
		}
	}
	return nil
}

// Available returns how many blocks of a region can be taken.
func (p *Pool) Available(r format.Region) uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.free[r].Blocks()
}

// PutBack makes blocks free again that were taken and not used. No write to them may be in flight.
func (p *Pool) PutBack(r format.Region, extents []blockdev.Extent) {
	if len(extents) > 0 {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.free[r].AddAll(extents)
	}
}

// TakeUnused takes free blocks out of the pool, and returns the request that gives
// them back to the leader, or nil if there are none. It reports whether more may be left.
func (p *Pool) TakeUnused() (req *leaderpb.CommitRequest, more bool) {
	req = &leaderpb.CommitRequest{Pools: []*leaderpb.PoolRequest{{}, {}}}
	count := 0
	giveBack := func(r format.Region, free *extent.Set) {
		for _, e := range free.Take(free.Blocks(), maxReturn, 1) {
			req.Pools[r].Returned = append(req.Pools[r].Returned, leaderpb.FromExtent(e))
			count++
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	giveBack(format.Meta, &p.free[format.Meta])
	giveBack(format.Data, &p.free[format.Data])
	giveBack(format.Data, &p.borrowed)
	p.dataRefill = 0
	if count == 0 {
		return nil, false
	}
	return req, count >= maxReturn
}

// TakeMeta returns exactly so many blocks for a segment. It returns nothing, and no error, if the pool is too small.
func (p *Pool) TakeMeta(blocks uint64) ([]blockdev.Extent, error) {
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
	return nil, ErrFragmented
}

// A Hint says where a file would best continue.
type Hint struct {
	// After is the end of the file's previous extent; 0 for none.
	After blockdev.BlockNo
	// Blocks is how large the file is already.
	Blocks uint64
}

// TakeData returns up to want blocks, or if there are none, how many to ask the leader for.
// Files are laid end to end, so that small ones reach the device in one write.
func (p *Pool) TakeData(want uint64, h Hint) (e blockdev.Extent, refill uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	free := &p.free[format.Data]
	if free.Blocks() == 0 {
		p.dataRefill = min(max(2*p.dataRefill, minDataRefill), MaxDataRefill)
		return e, p.dataRefill
	}
	continues := h.After != 0 && free.Contains(blockdev.Extent{Start: h.After, Count: 1})
	if continues {
		e = p.runFrom(h.After)
	} else if e = p.runFrom(p.cursor); e.Count == 0 {
		e = p.runFrom(0)
	}
	e.Count = min(e.Count, want)
	free.Remove(e)
	switch {
	case !continues && h.After != 0:
		// Another file is growing at the same time. Leave this one room to go on.
		p.cursor = e.End() + blockdev.BlockNo(min(h.Blocks, maxGap))
	case !continues || p.cursor >= e.Start && p.cursor < e.End():
		p.cursor = e.End()
	}
	return e, 0
}

// runFrom returns the first run of free data blocks at or after a block.
func (p *Pool) runFrom(at blockdev.BlockNo) blockdev.Extent {
	for run := range p.free[format.Data].From(at) {
		start := max(at, run.Start)
		return blockdev.Extent{Start: start, Count: uint64(run.End() - start)}
	}
	return blockdev.Extent{}
}

// TakeBorrowed returns up to want of the blocks that came from the staging reserve.
func (p *Pool) TakeBorrowed(want uint64) blockdev.Extent {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range p.borrowed.Take(want, 1, want) {
		return e
	}
	return blockdev.Extent{}
}

// PutBackBorrowed is PutBack for data blocks that must be kept from ordinary writers.
func (p *Pool) PutBackBorrowed(extents []blockdev.Extent) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.borrowed.AddAll(extents)
}
