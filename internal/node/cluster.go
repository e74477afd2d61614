package node

import (
	"context"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

// SyncAll returns once every node has committed what it had.
func (n *Node) SyncAll(ctx context.Context) error { return n.syncAll(ctx, false) }

func (n *Node) syncAll(ctx context.Context, returnPools bool) error {
	r, err := call(ctx, n, func(l *link) (*wire.Root, error) {
		return l.Sync(ctx, &wire.SyncRequest{ReturnPools: returnPools})
	})
	n.observe(r)
	return err
}

// Status returns the leader's view of the volume.
func (n *Node) Status(ctx context.Context) (*wire.Status, error) {
	return call(ctx, n, func(l *link) (*wire.Status, error) { return l.GetStatus(ctx, &wire.Empty{}) })
}

// LockWaits returns the requests for locks that are held up, on any node, oldest first.
func (n *Node) LockWaits(ctx context.Context) (*wire.LockWaits, error) {
	return call(ctx, n, func(l *link) (*wire.LockWaits, error) { return l.GetLockWaits(ctx, &wire.Empty{}) })
}

// Usage returns the size and free blocks of both regions. It counts what this
// node has yet to commit, but not what others have.
func (n *Node) Usage(ctx context.Context) (meta, data *wire.Space, err error) {
	r, err := n.fetchRoot(ctx)
	if err != nil {
		return nil, nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	free := r.GetData().GetFree() + n.open.freedBlocks
	free -= min(free, n.open.used.Blocks())
	return r.GetMeta(), &wire.Space{Total: r.GetData().GetTotal(), Free: min(free, r.GetData().GetTotal())}, nil
}

// Fence tells the leader that a lost member is off.
func (n *Node) Fence(ctx context.Context, id format.MemberID) error {
	_, err := call(ctx, n, func(l *link) (*wire.Empty, error) { return l.Fence(ctx, &wire.MemberRef{Member: uint64(id)}) })
	return err
}

// Grow adds to the volume whatever its devices have gained, as this host sees them.
func (n *Node) Grow(ctx context.Context) error {
	req := &wire.GrowRequest{}
	for r := range format.Regions {
		size, err := n.opts.Volume.Device(r).Size()
		if err != nil {
			return err
		}
		req.DeviceBlocks = append(req.DeviceBlocks, size)
	}
	r, err := call(ctx, n, func(l *link) (*wire.Root, error) { return l.Grow(ctx, req) })
	n.observe(r)
	return err
}
