package node

import (
	"errors"
	"syscall"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// scarceRounds is how often a writer has all pools returned before it
// concludes that others are getting the last of the space.
const scarceRounds = 8

// An Allocator is one operation's use of data space. What it has allocated and freed takes
// effect with the operation's writes. If the operation fails, its blocks go back to the pool.
type Allocator struct {
	tx        *Tx
	allocated []blockdev.Extent
	freed     []*leaderpb.Freed
	borrowed  bool           // some of allocated is from the staging reserve
	setAside  *pool.SetAside // from which it allocates first
}

// Allocate returns between one and want free data blocks, or ENOSPC. It leaves the staging reserve alone.
func (a *Allocator) Allocate(want uint64, h pool.Hint) (blockdev.Extent, error) {
	n, ctx := a.tx.Node, a.tx.ctx
	if e := a.takeSetAside(want); e.Count > 0 {
		a.allocated = append(a.allocated, e)
		return e, nil
	}
	for round := 0; ; round++ {
		e, refill := n.Pool.TakeData(want, h)
		if e.Count > 0 {
			a.allocated = append(a.allocated, e)
			return e, nil
		}
		reserve, err := n.StagingReserve(ctx)
		if err != nil {
			return e, err
		}
		if round > 0 {
			// The last refill brought nothing that is left. Other nodes may have free
			// space in their pools, or deletions that they have not committed.
			if err := n.Leader.syncAll(ctx, true); err != nil {
				return e, err
			}
			if round > scarceRounds || n.roots.data().GetFree() <= reserve+a.blocks() {
				return e, syscall.ENOSPC
			}
		}
		if err := n.space.refill(format.Data, &leaderpb.PoolRequest{Need: want, Want: refill, Keep: reserve}, pool.Ordinary); err != nil {
			return e, err
		}
	}
}

// AllocateIfPlenty returns one run of exactly so many blocks, if that is cheap.
// It is for a caller that can do without, and so it never has other nodes return their pools.
func (a *Allocator) AllocateIfPlenty(want uint64) (blockdev.Extent, bool, error) {
	n := a.tx.Node
	e, refill := n.Pool.TakeData(want, pool.Hint{})
	if e.Count == 0 {
		data := n.roots.data()
		keep := stagingReserveOf(data.GetTotal())
		if data.GetFree() < keep+want {
			return e, false, nil
		}
		if err := n.space.refill(format.Data, &leaderpb.PoolRequest{Want: refill, Keep: keep}, pool.Ordinary); err != nil {
			return e, false, err
		}
		e, _ = n.Pool.TakeData(want, pool.Hint{})
	}
	switch e.Count {
	case 0:
		return e, false, nil
	case want:
		a.allocated = append(a.allocated, e)
		return e, true, nil
	default:
		n.Pool.PutBack(format.Data, []blockdev.Extent{e})
		return e, false, nil
	}
}

// AllocateOrBorrow is Allocate, but goes on into the staging reserve. It is for
// blocks that can be released again without being archived first.
func (a *Allocator) AllocateOrBorrow(want uint64, h pool.Hint) (blockdev.Extent, error) {
	n := a.tx.Node
	for round := 0; ; round++ {
		e := n.Pool.TakeBorrowed(want)
		if e.Count > 0 {
			a.allocated = append(a.allocated, e)
			a.borrowed = true
			return e, nil
		}
		if round > scarceRounds {
			return e, syscall.ENOSPC
		}
		// Allocate fails only once all pools have been returned, so no node holds
		// free space for its writers while the reserve is drawn on.
		e, err := a.Allocate(want, h)
		if !errors.Is(err, syscall.ENOSPC) || n.roots.data().GetFree() <= a.blocks() {
			return e, err
		}
		if err := n.space.refill(format.Data, &leaderpb.PoolRequest{Need: want, Want: pool.MaxDataRefill}, pool.StagingReserve); err != nil {
			return e, err
		}
	}
}

// Free gives up a file's blocks. They are not reused before the operation is
// committed, nor while the member that they are exposed to, if any, is lost.
func (a *Allocator) Free(ino format.Ino, e blockdev.Extent, exposedTo format.MemberID) {
	a.freed = append(a.freed, &leaderpb.Freed{Ino: uint64(ino), Extent: leaderpb.FromExtent(e), ExposedTo: uint64(exposedTo)})
}

// SetAside adds exactly so many blocks to s, or none and returns ENOSPC. They stay even if the operation fails.
func (a *Allocator) SetAside(s *pool.SetAside, blocks uint64, accounts format.Accounts) error {
	first := len(a.allocated)
	for hint := (pool.Hint{}); blocks > 0; {
		e, err := a.Allocate(blocks, hint)
		if err != nil {
			return err
		}
		blocks -= e.Count
		hint.After = e.End()
	}
	a.tx.Node.Pool.AddSetAside(s, a.allocated[first:], accounts)
	a.allocated = a.allocated[:first]
	return nil
}

// UseSetAside has Allocate take from s for as long as that lasts.
func (a *Allocator) UseSetAside(s *pool.SetAside) { a.setAside = s }

// takeSetAside turns blocks that count toward a quota as set aside into blocks that count as reserved
// by the operation. It holds the mutex of the shares across both, or another operation
// could find them counted in neither way, and go over the limit.
func (a *Allocator) takeSetAside(want uint64) blockdev.Extent {
	if a.setAside == nil {
		return blockdev.Extent{}
	}
	n := a.tx.Node
	n.items.mu.Lock()
	defer n.items.mu.Unlock()
	taken, accounts := n.Pool.TakeSetAside(a.setAside, want)
	n.items.shares.ReserveLocked(&a.tx.Quota, accounts, format.Usage{Bytes: int64(taken.Count * blockdev.BlockSize)})
	return taken
}

// blocks returns how many blocks the operation has allocated. The leader still counts them as free.
func (a *Allocator) blocks() (total uint64) {
	for _, e := range a.allocated {
		total += e.Count
	}
	return total
}

// abort puts back what was allocated and not applied. If any of it was
// borrowed, all of it is kept from ordinary writers.
func (a *Allocator) abort() {
	if a.borrowed {
		a.tx.Node.Pool.PutBackBorrowed(a.allocated)
	} else {
		a.tx.Node.Pool.PutBack(format.Data, a.allocated)
	}
	a.setAside = nil
}

func (a *Allocator) reset() {
	a.allocated, a.freed, a.borrowed = a.allocated[:0], nil, false
}
