package node

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// The staging reserve is free data space that ordinary grants leave with the
// leader, so that offline files can be read when nothing can be archived. It is a
// count of blocks, not a place: whatever is freed makes it whole first.

const (
	// minStagingReserve holds the two aligned MiB that one read can touch.
	minStagingReserve = 2 << 20 / blockdev.BlockSize
	maxStagingReserve = 1 << 30 / blockdev.BlockSize
)

// stagingReserveOf returns the blocks that a volume with a repo keeps, of a data region of total blocks.
func stagingReserveOf(total uint64) uint64 {
	return min(max(total/32, minStagingReserve), maxStagingReserve, total/4)
}

// StagingReserve returns how many data blocks only staging for a reader may use.
// A volume with no repo keeps none. It takes no lock, so an operation may call it.
func (n *Node) StagingReserve(ctx context.Context) (uint64, error) {
	wanted, err := n.mayHaveRepos(ctx)
	if err != nil || !wanted {
		return 0, err
	}
	return stagingReserveOf(n.roots.data().GetTotal()), nil
}

// mayHaveRepos is true of a configuration that is damaged or not understood, which must not stop writers.
func (n *Node) mayHaveRepos(ctx context.Context) (_ bool, err error) {
	text, known := n.items.peek(format.ItemConfig.Key())
	if !known {
		err = n.ReadCommitted(ctx, func(snap Snapshot) (err error) {
			text, _, err = snap.Get(format.ItemConfig.Key())
			return err
		})
	}
	if errors.Is(err, lsm.ErrDamaged) {
		return true, nil
	}
	cfg, invalid := config.Parse(text)
	return invalid != nil || len(cfg.Repos) > 0, err
}

// StagingReserveWhole reports whether the staging reserve is all free, so that no file's blocks are a part of it.
func (tx *Tx) StagingReserveWhole() (bool, error) {
	n := tx.Node
	// The lock on a file came with a root that counts the file's blocks, so this needs no newer one.
	data := n.roots.data()
	if data.GetFree() >= stagingReserveOf(data.GetTotal()) {
		return true, nil
	}
	reserve, err := n.StagingReserve(tx.ctx)
	if err != nil || reserve == 0 {
		return true, err
	}
	err = n.Leader.SyncAll(tx.ctx)
	return n.roots.data().GetFree() >= reserve, err
}
