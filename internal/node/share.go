package node

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Package sharing says how several nodes change one inode at the same time.

// LockOrShare locks an inode for a use. If it returns a Holding, the inode is only shared. The operation may then
// read its items, of which other nodes may have added more, put names and entries, and call AddChange.
func (tx *Tx) LockOrShare(ino format.Ino, use sharing.Use) (*sharing.Holding, error) {
	ordinary, shared := lock.Request{Key: inodeKey(ino), Mode: use.OrdinaryMode()}, lock.Request{Key: inodeKey(ino), Mode: lock.Concurrent}
	if !tx.holds(shared) && (tx.unshared || tx.holds(ordinary) || !tx.Node.Sharing.Prefers(ino, use)) {
		return nil, tx.lock(ordinary)
	}
	if err := tx.lock(shared); err != nil {
		return nil, err
	}
	tx.shared = tx.Node.Sharing.Holding(ino)
	return tx.shared, nil
}

// shares reports whether an item is one of the inode that the operation shares.
func (tx *Tx) shares(k format.Key) bool {
	return tx.shared != nil && k.Zone == format.ZoneInode && k.ID == uint64(tx.shared.Ino)
}

// AddChange records what the operation has done to the inode that it shares. It takes the index
// lock, so that a query which follows the operation waits for the commit that indexes the change.
func (tx *Tx) AddChange(c *txn.Change) error {
	tx.change = c
	_, err := tx.Seq()
	return err
}

// A MergeFunc stores a shared inode with some changes, which are in order. Its Tx takes no
// locks, reads the inode as last committed, and sees its own writes after each Apply.
type MergeFunc func(tx *Tx, ino format.Ino, changes []txn.Change) error

// SetMerge must come before any operation shares an inode.
func (n *Node) SetMerge(merge MergeFunc) { n.mergeInode = merge }

// merge returns the writes that bring a frozen transaction's changes into their inodes. The
// caller calls unlock once it has committed them, and not after a failure: the leader may yet take a request
// whose reply was not awaited, so the locks must stay until it has expelled the node.
//
// Each inode's merge lock keeps other nodes' commits off it until then, and its grant brings a root with
// the last of those. Only commits take these locks, in order, and they take no others, so none waits for long.
func (n *Node) merge(t *txn.Txn) (writes []txn.Write, unlock func(), err error) {
	var held []lock.Request
	merged := newItems(math.MaxInt64, n.snapshots, n.life, n.Pool)
	tx := &Tx{Node: n, ctx: n.life.ctx, kind: Adding, items: merged, merging: true, Data: n.Data.Begin()}
	tx.Space.tx = tx
	for _, ino := range slices.Sorted(maps.Keys(t.Changes)) {
		w := lock.Request{Key: lock.Key{Space: leaderpb.SpaceMerge, ID: uint64(ino)}, Mode: lock.Write}
		if !n.Locks.tryAcquire(w) {
			n.Sharing.Met(ino)
			if _, err := n.Locks.acquire(n.life.ctx, w, false); err != nil {
				return nil, nil, err
			}
		}
		held = append(held, w)
		if err := n.mergeInode(tx, ino, t.Changes[ino]); err != nil {
			return nil, nil, fmt.Errorf("merge the changes to inode %d: %w", ino, err)
		}
		tx.Apply()
	}
	t.AddMerged(merged.open)
	writes = append(merged.open.CopyItems(new(txn.Encoder), 0), merged.open.Index...)
	return n.items.shares.Amend(writes, merged.shares, n.ID()), func() { n.Locks.release(held, false) }, nil
}

// unshareLoop gives up the inodes that no other node shares any more.
func (n *Node) unshareLoop() {
	for n.life.sleep(n.life.ctx, time.Second) == nil {
		for _, ino := range n.Sharing.Alone() {
			n.Locks.revokeNow(lock.Request{Key: inodeKey(ino), Mode: lock.Read})
		}
	}
}

func (l *Link) sublock(ctx context.Context, req *leaderpb.SublockRequest) (*leaderpb.SublockReply, error) {
	req.Member = l.member.Load()
	return call(ctx, l, func(s *session) (*leaderpb.SublockReply, error) { return s.Sublock(ctx, req) })
}
