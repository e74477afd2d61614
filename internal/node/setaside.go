package node

import (
	"github.com/scout-archive/scout/internal/blockdev"
	"github.com/scout-archive/scout/internal/extent"
	"github.com/scout-archive/scout/internal/format"
)

// A SetAside is free data blocks that are kept for one user. They are still in the
// node's pool as the leader sees it, so a crash frees them, but the node neither
// hands them to others nor gives them back. The zero SetAside is empty.
type SetAside struct {
	blocks extent.Set // guarded by the mutex of the pools
}

// SetAside adds exactly so many blocks, or none and returns ENOSPC. They stay even if the operation fails.
func (tx *Tx) SetAside(s *SetAside, blocks uint64) error {
	first := len(tx.allocated)
	for hint := (Hint{}); blocks > 0; {
		e, err := tx.Allocate(blocks, hint)
		if err != nil {
			return err
		}
		blocks, hint.After = blocks-e.Count, e.End()
	}
	p := &tx.node.pools
	p.mu.Lock()
	defer p.mu.Unlock()
	s.blocks.AddAll(tx.allocated[first:])
	tx.allocated = tx.allocated[:first]
	return nil
}

// DrawOn has the operation's Allocate take from s for as long as that lasts.
func (tx *Tx) DrawOn(s *SetAside) { tx.setAside = s }

func (p *pools) takeSetAside(s *SetAside, want uint64) blockdev.Extent {
	if s == nil {
		return blockdev.Extent{}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, e := range s.blocks.Take(want, 1, 1) {
		return e
	}
	return blockdev.Extent{}
}

// Trim moves all but so many blocks of s back to the node's pool.
func (n *Node) Trim(s *SetAside, keep uint64) {
	p := &n.pools
	p.mu.Lock()
	defer p.mu.Unlock()
	for s.blocks.Blocks() > keep {
		p.free[format.Data].AddAll(s.blocks.Take(s.blocks.Blocks()-keep, maxReturn, 1))
	}
}
