package node

import (
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/internal/node/quota"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ErrSetAside refuses an account's growth that would fit but for the blocks that are set aside for it.
var ErrSetAside = errors.New("the rest of the quota is set aside")

// ReserveQuota approves an account's growth by more, or returns EDQUOT or ErrSetAside. It takes no
// lock, but near the limit it may wait for commits. The zero limit is no limit.
func (tx *Tx) ReserveQuota(a format.Account, more, limit format.Usage) error {
	charge := tx.Quota.Of(a)
	for taken := quota.None; limit != (format.Usage{}); {
		needed := tx.Node.items.shares.Reserve(charge, more, limit, taken)
		if needed == quota.None {
			break
		}
		if needed == quota.FreeSetAside {
			return ErrSetAside // only the caller can do that
		}
		if needed <= taken {
			return syscall.EDQUOT
		}
		if err := tx.Node.refreshShares(tx.ctx, a, needed); err != nil {
			return err
		}
		taken = needed
	}
	charge.Approve(more)
	return nil
}

// refreshShares takes a step toward knowing an account's use.
func (n *Node) refreshShares(ctx context.Context, a format.Account, step quota.Step) (err error) {
	switch step {
	case quota.Sync:
		err = n.Commits.Sync(ctx)
	case quota.SyncAll:
		err = n.Leader.SyncAll(ctx)
	}
	if err != nil {
		return err
	}
	started := n.life.now()
	own, others, err := n.readShares(ctx, a)
	if err == nil {
		n.items.shares.Update(a, own, others, started)
	}
	return err
}

// readShares returns the committed shares of an account: this node's, and the sum of the others'.
func (n *Node) readShares(ctx context.Context, a format.Account) (own, others format.Usage, err error) {
	first := a.Key(format.Departed)
	err = n.ReadCommitted(ctx, func(snap Snapshot) error {
		own, others = format.Usage{}, format.Usage{}
		return snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
			use, err := format.ParseUsage(value)
			if format.MemberID(k.A) == n.ID() {
				own = use
			} else {
				others = others.Plus(use)
			}
			return true, err
		})
	})
	return own, others, err
}

// UsageOf returns an account's use, but for what other nodes have yet to commit.
func (n *Node) UsageOf(ctx context.Context, a format.Account) (format.Usage, error) {
	_, others, err := n.readShares(ctx, a)
	return n.items.shares.Own(a).Plus(others), err
}
