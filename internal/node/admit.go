package node

import (
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
)

// admit holds an operation back until the node may run it and can be sure to commit it.
func (n *Node) admit(ctx context.Context, kind Kind) error {
	if err := n.awaitLease(ctx); err != nil || kind == Reading {
		return err
	}
	for {
		meta := n.root.Load().GetMeta()
		n.mu.Lock()
		overfull, pending, done := n.open.fullness(meta.GetTotal()) >= 200, n.open.bytes, n.open.done
		if n.frozen != nil {
			pending, done = pending+n.frozen.bytes, n.frozen.done
		}
		n.mu.Unlock()
		if meta.GetFree() < floor(meta, kind)+pending/blockdev.BlockSize {
			return n.awaitMetaSpace(ctx, kind)
		}
		if !overfull {
			return nil
		}
		if err := n.wait(ctx, done); err != nil {
			return err
		}
	}
}

func floor(meta *wire.Space, kind Kind) uint64 {
	switch reserve := wire.MetaReserve(meta.GetTotal()); kind {
	case Adding:
		return reserve
	case Staging:
		return reserve * 3 / 4
	default:
		return reserve / 2
	}
}

// awaitMetaSpace gives ENOSPC only after all nodes' deletions have been compacted.
func (n *Node) awaitMetaSpace(ctx context.Context, kind Kind) error {
	if err := n.SyncAll(ctx); err != nil {
		return err
	}
	for {
		r, err := n.fetchRoot(ctx)
		if err != nil || r.GetMeta().GetFree() >= floor(r.GetMeta(), kind) {
			return err
		}
		if !r.GetSqueezing() {
			return syscall.ENOSPC
		}
		if err := n.sleep(ctx, 5*time.Millisecond); err != nil {
			return err
		}
	}
}
