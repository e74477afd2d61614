package node

import (
	"context"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/node/datapath"
	"github.com/scout-archive/scout/internal/node/memtier"
	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock/filelock"
)

//go:fix inline
type Hint = pool.Hint

//go:fix inline
type SetAside = pool.SetAside

//go:fix inline
func (n *Node) Memory() *memtier.Tier { return n.Data.Memory }

//go:fix inline
func (n *Node) Leading() bool { return n.Candidate.Leading() }

//go:fix inline
func (n *Node) Unled() error { return n.Leader.Err() }

//go:fix inline
func (n *Node) Sync(ctx context.Context) error { return n.Commits.Sync(ctx) }

//go:fix inline
func (n *Node) SyncAll(ctx context.Context) error { return n.Leader.SyncAll(ctx) }

//go:fix inline
func (n *Node) Status(ctx context.Context) (*wire.Status, error) { return n.Leader.Status(ctx) }

//go:fix inline
func (n *Node) LockWaits(ctx context.Context) (*wire.LockWaits, error) {
	return n.Leader.LockWaits(ctx)
}

//go:fix inline
func (n *Node) Fence(ctx context.Context, id format.MemberID) error { return n.Leader.Fence(ctx, id) }

//go:fix inline
func (n *Node) Grow(ctx context.Context) error { return n.Leader.Grow(ctx) }

//go:fix inline
func (n *Node) Ask(ctx context.Context, q Question, each func([]byte) error) error {
	return n.Leader.Ask(ctx, q, each)
}

//go:fix inline
func (n *Node) Waiters(ctx context.Context) (*wire.Waiters, error) { return n.Leader.Waiters(ctx) }

//go:fix inline
func (n *Node) Dismiss(ctx context.Context, w *wire.Waiters) (*wire.Waiters, error) {
	return n.Leader.CancelWaiters(ctx, w)
}

//go:fix inline
func (n *Node) SetFileLock(ctx context.Context, l filelock.Lock, wait bool) error {
	return n.FileLocks.Set(ctx, l, wait)
}

//go:fix inline
func (n *Node) TestFileLock(ctx context.Context, l filelock.Lock) (filelock.Lock, error) {
	return n.FileLocks.Test(ctx, l)
}

//go:fix inline
func (n *Node) Glance(ctx context.Context, k format.Key) ([]byte, error) {
	return n.GetUnlocked(ctx, k)
}

//go:fix inline
func (n *Node) Number(directory bool) (uint64, error) { return n.Numbers.Next(directory) }

//go:fix inline
func (n *Node) SkipNumbers(last uint64) error { return n.Numbers.Skip(last) }

//go:fix inline
func (n *Node) Outdate(ino format.Ino) { n.Revoker.Invalidate(ino) }

//go:fix inline
func (n *Node) OutdateNames(ino format.Ino) { n.Revoker.InvalidateNames(ino) }

//go:fix inline
func (n *Node) Distrust() { n.Revoker.InvalidateAll() }

//go:fix inline
func (n *Node) Unpin(ino format.Ino) bool { return n.OpenRefs.Drop(ino) }

//go:fix inline
func (n *Node) Trim(s *pool.SetAside, keep uint64) { n.Pool.Trim(s, keep) }

//go:fix inline
func (n *Node) Trims() uint64 { return n.Pool.Trims() }

//go:fix inline
func (n *Node) IsEmpty(s *pool.SetAside) bool { return n.Pool.IsEmpty(s) }

//go:fix inline
func (n *Node) LockRanges() int { return n.Locks.Ranges() }

//go:fix inline
func (n *Node) LimitLockRanges(limit int) { n.Locks.LimitRanges(limit) }

//go:fix inline
func (tx *Tx) Allocate(want uint64, h pool.Hint) (blockdev.Extent, error) {
	return tx.Space.Allocate(want, h)
}

//go:fix inline
func (tx *Tx) AllocateOrBorrow(want uint64, h pool.Hint) (blockdev.Extent, error) {
	return tx.Space.AllocateOrBorrow(want, h)
}

//go:fix inline
func (tx *Tx) AllocateIfPlenty(want uint64) (blockdev.Extent, bool, error) {
	return tx.Space.AllocateIfPlenty(want)
}

//go:fix inline
func (tx *Tx) Free(ino format.Ino, e blockdev.Extent, exposedTo format.MemberID) {
	tx.Space.Free(ino, e, exposedTo)
}

//go:fix inline
func (tx *Tx) SetAside(s *pool.SetAside, blocks uint64, accounts format.Accounts) error {
	return tx.Space.SetAside(s, blocks, accounts)
}

//go:fix inline
func (tx *Tx) DrawOn(s *pool.SetAside) { tx.Space.UseSetAside(s) }

//go:fix inline
func (tx *Tx) WriteMoved(p []byte, at blockdev.BlockNo) error { return tx.Data.WriteMoved(p, at) }

//go:fix inline
func (tx *Tx) ReadBlocks(p []byte, at blockdev.BlockNo) error {
	return tx.Data.Read(p, at, datapath.Exact)
}

//go:fix inline
func (tx *Tx) ReadNearby(p []byte, at blockdev.BlockNo) error {
	return tx.Data.Read(p, at, datapath.Ahead)
}

//go:fix inline
func (tx *Tx) Count(a format.Account, change format.Use) { tx.Quota.Add(a, change) }

//go:fix inline
func (tx *Tx) Waive() { tx.Quota.Exempt() }

//go:fix inline
func (tx *Tx) Uncleared() (format.Account, format.Use) { return tx.Quota.Unapproved() }

//go:fix inline
func (tx *Tx) SetMapped(ino format.Ino) { tx.Node.OpenRefs.SetMapped(ino) }

//go:fix inline
func (tx *Tx) Mapped(ino format.Ino) bool { return tx.Node.OpenRefs.Mapped(ino) }

//go:fix inline
func (tx *Tx) Watchers(ino format.Ino) *Watchers { return tx.Node.OpenRefs.Watchers(ino) }
