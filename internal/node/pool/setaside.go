package pool

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A SetAside is free data blocks that are kept for one user. They are still in the
// node's pool as the leader sees it, so a crash frees them, but the node neither
// hands them to others nor gives them back. The zero SetAside is empty.
//
// The mutex of its Pool guards it.
type SetAside struct {
	blocks extent.Set
	// On this node, the blocks count toward the limits of these accounts.
	accounts format.Accounts
}

// change runs a change to s, and keeps the totals by account. The caller holds the mutex.
func (p *Pool) change(s *SetAside, run func()) {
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

// SetAsideFor returns how much is set aside in the name of an account.
func (p *Pool) SetAsideFor(a format.Account) format.Usage {
	p.mu.Lock()
	defer p.mu.Unlock()
	return format.Usage{Bytes: int64(p.setAside[a] * blockdev.BlockSize)}
}

// AddSetAside adds blocks that the caller has taken to s. From now on all of s counts toward these accounts.
func (p *Pool) AddSetAside(s *SetAside, extents []blockdev.Extent, accounts format.Accounts) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.change(s, func() {
		s.blocks.AddAll(extents)
		s.accounts = accounts
	})
}

// TakeSetAside returns up to want blocks of s, and the accounts toward which they counted.
func (p *Pool) TakeSetAside(s *SetAside, want uint64) (taken blockdev.Extent, accounts format.Accounts) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.change(s, func() {
		for _, e := range s.blocks.Take(want, 1, 1) {
			taken = e
		}
	})
	return taken, s.accounts
}

// Trim moves all but so many blocks of s back to the pool.
func (p *Pool) Trim(s *SetAside, keep uint64) {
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
func (p *Pool) Trims() uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.trims
}

// IsEmpty reports whether s has no blocks.
func (p *Pool) IsEmpty(s *SetAside) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return s.blocks.Blocks() == 0
}
