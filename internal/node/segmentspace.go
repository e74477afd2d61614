package node

import (
	"context"
	"fmt"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// metaRefill is how many metadata blocks a node asks for beyond what it needs.
const metaRefill = 1024

// A segmentSpace gives the LSM store ids and blocks for new segments.
type segmentSpace struct {
	space   *space
	numbers *Numbers
	timeout time.Duration // of one Alloc
}

// within returns the same space, with a limit on how long Alloc keeps trying.
func (s segmentSpace) within(timeout time.Duration) segmentSpace {
	s.timeout = timeout
	return s
}

func (s segmentSpace) NewID() (lsm.SegmentID, error) {
	id, err := s.numbers.Next(false)
	return lsm.SegmentID(id), err
}

func (s segmentSpace) Free(extents []blockdev.Extent) { s.space.pool.PutBack(format.Meta, extents) }

func (s segmentSpace) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	life := s.space.life
	for try, start := 0, time.Now(); ; try++ {
		extents, err := s.space.pool.TakeMeta(blocks)
		// A pool that is too fragmented gets one refill, which may bring a long run.
		if err == nil && extents != nil || err != nil && try > 0 {
			return extents, err
		}
		if time.Since(start) > s.timeout {
			return nil, fmt.Errorf("no room for %d blocks in the metadata region", blocks)
		}
		if try > 0 {
			// The space may be in other nodes' pools, so ask for all of them back. That
			// request also waits for this very commit, and so its end cannot be waited for.
			ctx, cancel := context.WithTimeout(life.ctx, 50*time.Millisecond)
			_ = s.space.leader.syncAll(ctx, true)
			cancel()
			if err := life.sleep(life.ctx, time.Duration(min(try, 50))*time.Millisecond); err != nil {
				return nil, err
			}
		}
		if err := s.space.refill(format.Meta, &leaderpb.PoolRequest{Need: blocks, Want: blocks + metaRefill}, pool.Ordinary); err != nil {
			return nil, err
		}
	}
}
