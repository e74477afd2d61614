package node

import (
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

// admit holds an operation back until the node may run it and can be sure to commit it.
// Lack of space must show here, because a commit that finds no room ends the node.
func (n *Node) admit(ctx context.Context, kind Kind) error {
	if err := n.lease.await(ctx); err != nil || kind == Reading {
		return err
	}
	for {
		meta := n.roots.meta()
		overfull, pending, done := n.items.backlog(meta.GetTotal())
		if meta.GetFree() < floor(meta, kind)+pending/blockdev.BlockSize {
			return n.awaitMetaSpace(ctx, kind)
		}
		if !overfull {
			return nil
		}
		if err := n.life.wait(ctx, done); err != nil {
			return err
		}
	}
}

// InMetaReserve reports whether the metadata region is so full that nothing can be added.
func (n *Node) InMetaReserve() bool { return n.roots.meta().GetFree() < floor(n.roots.meta(), Adding) }

// floor returns how many metadata blocks must be free for a kind of operation to run.
func floor(meta *leaderpb.Space, kind Kind) uint64 {
	switch reserve := leaderpb.MetaReserve(meta.GetTotal()); kind {
	case Adding:
		return reserve
	case Staging:
		return reserve * 3 / 4
	case MakingRoom:
		return reserve / 4
	default:
		return reserve / 2
	}
}

// awaitMetaSpace gives ENOSPC only after all nodes' deletions have been compacted.
func (n *Node) awaitMetaSpace(ctx context.Context, kind Kind) error {
	if err := n.Leader.SyncAll(ctx); err != nil {
		return err
	}
	for {
		r, err := n.Leader.fetchRoot(ctx)
		if err != nil || r.GetMeta().GetFree() >= floor(r.GetMeta(), kind) {
			return err
		}
		if !r.GetReclaiming() {
			return syscall.ENOSPC
		}
		if err := n.life.sleep(ctx, 5*time.Millisecond); err != nil {
			return err
		}
	}
}
