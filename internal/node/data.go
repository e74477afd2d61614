package node

import (
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const (
	// A node's grants of data space double from the first size to the second.
	minDataRefill = 8 << 20 / blockdev.BlockSize
	maxDataRefill = 256 << 20 / blockdev.BlockSize
	// maxGap is the most room left after a growing file whose way is blocked.
	maxGap = 16 << 20 / blockdev.BlockSize
	// scarceRounds is how often a writer has all pools returned before it
	// concludes that others are getting the last of the space.
	scarceRounds = 8
)

// A Hint says where a file would best continue.
type Hint struct {
	// After is the end of the file's previous extent; 0 for none.
	After blockdev.BlockNo
	// Blocks is how large the file is already.
	Blocks uint64
}

// Allocate returns between one and want free data blocks, or ENOSPC. It leaves the staging reserve alone.
func (tx *Tx) Allocate(want uint64, h Hint) (blockdev.Extent, error) {
	n := tx.node
	if e := tx.takeSetAside(want); e.Count > 0 {
		tx.allocated = append(tx.allocated, e)
		return e, nil
	}
	for round := 0; ; round++ {
		e, refill := n.pools.takeData(want, h)
		if e.Count > 0 {
			tx.allocated = append(tx.allocated, e)
			return e, nil
		}
		reserve, err := n.StagingReserve(tx.ctx)
		if err != nil {
			return e, err
		}
		if round > 0 {
			if err := n.syncAll(tx.ctx, true); err != nil {
				return e, err
			}
			if round > scarceRounds || n.root.Load().GetData().GetFree() <= reserve+tx.allocatedBlocks() {
				return e, syscall.ENOSPC
			}
		}
		if err := n.refill(format.Data, &wire.PoolRequest{Need: want, Want: refill, Keep: reserve}); err != nil {
			return e, err
		}
	}
}

// AllocateIfPlenty returns one run of exactly so many blocks, if that is cheap.
// It is for a caller that can do without, and so it never has other nodes return their pools.
func (tx *Tx) AllocateIfPlenty(want uint64) (blockdev.Extent, bool, error) {
	n := tx.node
	e, refill := n.pools.takeData(want, Hint{})
	if e.Count == 0 {
		data := n.root.Load().GetData()
		keep := stagingReserveOf(data.GetTotal())
		if data.GetFree() < keep+want {
			return e, false, nil
		}
		if err := n.refill(format.Data, &wire.PoolRequest{Want: refill, Keep: keep}); err != nil {
			return e, false, err
		}
		e, _ = n.pools.takeData(want, Hint{})
	}
	switch e.Count {
	case 0:
		return e, false, nil
	case want:
		tx.allocated = append(tx.allocated, e)
		return e, true, nil
	default:
		n.pools.putBack(format.Data, []blockdev.Extent{e})
		return e, false, nil
	}
}

func (tx *Tx) allocatedBlocks() (blocks uint64) {
	for _, e := range tx.allocated {
		blocks += e.Count
	}
	return blocks
}

// takeData returns blocks, or if there are none, how many to ask the leader for.
// Files are laid end to end, so that small ones reach the device in one write.
func (p *pools) takeData(want uint64, h Hint) (e blockdev.Extent, refill uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	free := &p.free[format.Data]
	if free.Blocks() == 0 {
		p.dataRefill = min(max(2*p.dataRefill, minDataRefill), maxDataRefill)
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
		// Another file is growing at the same time. Keep out of each other's way.
		p.cursor = e.End() + blockdev.BlockNo(min(h.Blocks, maxGap))
	case !continues || p.cursor >= e.Start && p.cursor < e.End():
		p.cursor = e.End()
	}
	return e, 0
}

func (p *pools) runFrom(at blockdev.BlockNo) blockdev.Extent {
	for run := range p.free[format.Data].From(at) {
		start := max(at, run.Start)
		return blockdev.Extent{Start: start, Count: uint64(run.End() - start)}
	}
	return blockdev.Extent{}
}

// Free gives up a file's blocks. They are not reused before the operation is
// committed, nor while the member that they are exposed to, if any, is lost.
func (tx *Tx) Free(ino format.Ino, e blockdev.Extent, exposedTo format.MemberID) {
	tx.freed = append(tx.freed, &wire.Freed{Ino: uint64(ino), Extent: wire.FromExtent(e), ExposedTo: uint64(exposedTo)})
}

// WriteBlocks writes file data. It reaches the device before the operation is committed.
func (tx *Tx) WriteBlocks(p []byte, at blockdev.BlockNo) error {
	tx.forgetContents()
	return tx.WriteMoved(p, at)
}

// WriteMoved is WriteBlocks for bytes that a file already has elsewhere, which the memory tier may keep.
func (tx *Tx) WriteMoved(p []byte, at blockdev.BlockNo) error {
	tx.wroteBlocks = true
	defer tx.node.nearby.Forget()
	return tx.node.data.Write(p, at)
}

// forgetContents takes the files that the operation may change out of the memory
// tier. If it fails after an overwrite, their versions will not show the change.
func (tx *Tx) forgetContents() {
	for _, w := range tx.held {
		if w.Key.Space == wire.SpaceInode && w.Mode == lock.Write {
			tx.node.opts.Memory.Forget(w.Key.ID)
		}
	}
}

// ReadBlocks reads file data.
func (tx *Tx) ReadBlocks(p []byte, at blockdev.BlockNo) error { return tx.node.data.Read(p, at) }

// ReadNearby is ReadBlocks for a reader that may go on to the files that follow on the device.
func (tx *Tx) ReadNearby(p []byte, at blockdev.BlockNo) error { return tx.node.nearby.Read(p, at) }
