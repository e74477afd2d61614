package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

var errFragmented = errors.New("free metadata space is too fragmented")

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
		if err := n.refill(format.Meta, &wire.PoolRequest{Need: blocks, Want: blocks + metaRefill}); err != nil {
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
