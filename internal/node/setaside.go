package node

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A SetAside is free data blocks that are kept for one user. They are still in the
// node's pool as the leader sees it, so a crash frees them, but the node neither
// hands them to others nor gives them back. The zero SetAside is empty.
//
// The mutex of the pools guards it.
type SetAside struct {
	blocks extent.Set
	// On this node, the blocks count toward the limits of these accounts.
	accounts format.Accounts
}

// change runs a change to s, and keeps the totals by account. The caller holds the mutex.
func (p *pools) change(s *SetAside, run func()) {
	if p.setAside == nil {
		p.setAside = map[format.Account]uint64{}
	}
	was, blocks := s.accounts, s.blocks.Blocks()
	run()
	for _, a := range s.accounts {
		p.setAside[a] += s.blocks.Blocks()
	}
	for _, a := range was {
		p.setAside[a] -= blocks
		if p.setAside[a] == 0 {
			delete(p.setAside, a)
		}
	}
}

func (p *pools) setAsideFor(a format.Account) format.Use {
	p.mu.Lock()
	defer p.mu.Unlock()
	return format.Use{Bytes: int64(p.setAside[a] * blockdev.BlockSize)}
}

// SetAside adds exactly so many blocks, or none and returns ENOSPC. They stay even if the operation fails.
func (tx *Tx) SetAside(s *SetAside, blocks uint64, accounts format.Accounts) error {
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
	p.change(s, func() {
		s.blocks.AddAll(tx.allocated[first:])
		s.accounts = accounts
	})
	tx.allocated = tx.allocated[:first]
	return nil
}

// DrawOn has the operation's Allocate take from s for as long as that lasts.
func (tx *Tx) DrawOn(s *SetAside) { tx.setAside = s }

func (tx *Tx) takeSetAside(want uint64) (taken blockdev.Extent) {
	n, p, s := tx.node, &tx.node.pools, tx.setAside
	if s == nil {
		return taken
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.change(s, func() {
		for _, e := range s.blocks.Take(want, 1, 1) {
			taken = e
		}
	})
	// The blocks go on counting until the operation is applied.
	use := format.Use{Bytes: int64(taken.Count * blockdev.BlockSize)}
	for _, a := range s.accounts {
		if a != 0 {
			c, share := tx.count(a), n.open.shares.of(a)
			c.reserved, share.reserved = c.reserved.Plus(use), share.reserved.Plus(use)
		}
	}
	return taken
}

// Trim moves all but so many blocks of s back to the node's pool.
func (n *Node) Trim(s *SetAside, keep uint64) {
	p := &n.pools
	p.mu.Lock()
	defer p.mu.Unlock()
	if s.blocks.Blocks() <= keep {
		return
	}
	p.trims++
	p.change(s, func() {
		for s.blocks.Blocks() > keep {
			p.free[format.Data].AddAll(s.blocks.Take(s.blocks.Blocks()-keep, maxReturn, 1))
		}
	})
}

// Trims counts the calls of Trim that have moved any blocks.
func (n *Node) Trims() uint64 {
	n.pools.mu.Lock()
	defer n.pools.mu.Unlock()
	return n.pools.trims
}

// IsEmpty reports whether s has no blocks.
func (n *Node) IsEmpty(s *SetAside) bool {
	n.pools.mu.Lock()
	defer n.pools.mu.Unlock()
	return s.blocks.Blocks() == 0
}
