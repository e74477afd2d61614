// Package quota counts one node's share of what each user, group and namespace uses,
// and decides whether an operation may add to it.
//
// Each member has one item for each account that it has changed, which only it
// writes, and so needs no lock. A member starts from nothing, so it keeps its shares
// in memory, and adds to each commit those that the transaction changed.
//
// Against a limit, a node counts its own share exactly and the others' as they
// last committed them. What keeps the sum near the limit is that no node's share
// runs more than its slack ahead of what the others can see.
//
// The package does no I/O: Reserve names the Step that its caller must take first.
package quota

import (
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/node/txn"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxAge is how long a node goes by what it has read of the others' shares.
const maxAge = int64(100 * time.Millisecond)

// slack returns how much a node may add to an account before it must commit.
func slack(limit format.Usage) format.Usage {
	return format.Usage{Bytes: max(limit.Bytes/100, 1<<20), Files: max(limit.Files/100, 8)}
}

// A share is what the node knows of one account.
type share struct {
	account format.Account
	own     format.Usage // with all operations that have been applied
	written format.Usage // own, as last given to a commit
	changed bool         // the open transaction has changed own

	reserved format.Usage // by operations in progress
	others   format.Usage
	// visible is the least that other nodes may take own to be.
	visible format.Usage
	readAt  int64 // when others was read; 0 for never
}

// Shares are one node's shares of all accounts.
type Shares struct {
	// mu is the mutex of the node's open transaction. An operation's charges and its
	// writes must enter the same commit, or a crash would leave the count wrong for good.
	mu       sync.Locker
	now      func() int64
	setAside func(format.Account) format.Usage

	all     map[format.Account]*share
	changed []*share // by the open transaction
}

// NewShares returns shares that are all zero. now reads a clock in nanoseconds, and setAside
// returns the free blocks that count toward an account. Both are called with mu held.
func NewShares(mu sync.Locker, now func() int64, setAside func(format.Account) format.Usage) *Shares {
	return &Shares{mu: mu, now: now, setAside: setAside, all: map[format.Account]*share{}}
}

func (ss *Shares) of(a format.Account) *share {
	s := ss.all[a]
	if s == nil {
		s = &share{account: a}
		ss.all[a] = s
	}
	return s
}

// A Step is something that is done to learn an account's use more exactly. Each includes those before.
type Step uint8

const (
	// None is no step.
	None Step = iota
	// Read reads the others' shares again, and passes them to Update.
	Read
	// Sync first commits this node's changes, so that the others can see them.
	Sync
	// SyncAll first has every node commit, so that a refusal misses no deletion on another node.
	SyncAll
	// FreeSetAside gives up the blocks that are set aside for the account.
	FreeSetAside
)

// Reserve holds more of an account against its limit, for the operation that c belongs to,
// and returns None. Or else it returns the step that must come first, given the one taken so far.
func (ss *Shares) Reserve(c *Charge, more, limit format.Usage, taken Step) Step {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	s := ss.of(c.account)
	exceeds := func(use, bound format.Usage) bool {
		return limit.Bytes > 0 && more.Bytes > 0 && more.Bytes > bound.Bytes-use.Bytes ||
			limit.Files > 0 && more.Files > 0 && more.Files > bound.Files-use.Files
	}
	mine := s.own.Plus(s.reserved)
	switch {
	case taken < Read && (s.readAt == 0 || ss.now()-s.readAt > maxAge):
		return Read
	case exceeds(mine.Plus(s.others), limit):
		return SyncAll
	case exceeds(mine.Plus(s.others).Plus(ss.setAside(c.account)), limit):
		return FreeSetAside
	case taken < Sync && exceeds(mine.Minus(s.visible), slack(limit)):
		return Sync
	}
	s.reserve(c, more)
	return None
}

func (s *share) reserve(c *Charge, more format.Usage) {
	s.reserved = s.reserved.Plus(more)
	c.reserved = c.reserved.Plus(more)
}

// ReserveLocked holds more of each account for an operation, whatever the limits.
// It passes over account 0. The caller holds the mutex.
func (ss *Shares) ReserveLocked(cs *Charges, accounts format.Accounts, more format.Usage) {
	for _, a := range accounts {
		if a != 0 {
			ss.of(a).reserve(cs.Of(a), more)
		}
	}
}

// Update takes in the committed shares of an account, from a read that began at
// readAt. It ignores a read that began before the one that it already has.
func (ss *Shares) Update(a format.Account, own, others format.Usage, readAt int64) {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	s := ss.of(a)
	if readAt >= s.readAt {
		s.others, s.readAt = others, readAt
		// A commit that is under way, or the next one, may lower what the others see.
		s.visible = own.Least(s.written).Least(s.own)
	}
}

// Own returns this node's share of an account, committed or not.
func (ss *Shares) Own(a format.Account) format.Usage {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	return ss.of(a).own
}

// ApplyLocked turns an operation's charges into use, and returns how many items that
// adds to the open transaction. What the operation has reserved and not used stays
// reserved, because it may go on after a checkpoint. The caller holds the mutex.
func (ss *Shares) ApplyLocked(cs *Charges) (newItems uint64) {
	for i := range cs.list {
		c := &cs.list[i]
		if c.change == (format.Usage{}) {
			continue
		}
		s := ss.of(c.account)
		growth := c.change.Beyond(format.Usage{})
		spent := growth.Least(c.reserved)
		s.own = s.own.Plus(c.change)
		s.reserved = s.reserved.Minus(spent)
		s.visible = s.visible.Least(s.own)
		c.change = format.Usage{}
		c.approved = c.approved.Beyond(growth)
		c.reserved = c.reserved.Minus(spent)
		if !s.changed {
			s.changed = true
			ss.changed = append(ss.changed, s)
			newItems++
		}
	}
	return newItems
}

// Release gives back what an operation has reserved and not applied, and empties its charges.
func (ss *Shares) Release(cs *Charges) {
	for _, c := range cs.list {
		if c.reserved != (format.Usage{}) {
			ss.mu.Lock()
			s := ss.of(c.account)
			s.reserved = s.reserved.Minus(c.reserved)
			ss.mu.Unlock()
		}
	}
	cs.list, cs.exempt = cs.list[:0], false
}

// ChangedLocked returns the most writes that FreezeLocked would add. The caller holds the mutex.
func (ss *Shares) ChangedLocked() int { return len(ss.changed) }

// FreezeLocked appends the items of the shares that the open transaction has changed,
// as that transaction goes to be committed. The caller holds the mutex.
func (ss *Shares) FreezeLocked(writes []txn.Write, self format.MemberID) []txn.Write {
	for _, s := range ss.changed {
		s.changed = false
		if s.own == s.written {
			continue
		}
		s.written = s.own
		writes = append(writes, s.item(self))
	}
	ss.changed = ss.changed[:0]
	return writes
}

// Amend adds other shares to these, as a part of the transaction that was last frozen.
// It appends items that must take the place of those from FreezeLocked.
func (ss *Shares) Amend(writes []txn.Write, by *Shares, self format.MemberID) []txn.Write {
	ss.mu.Lock()
	defer ss.mu.Unlock()
	for a, more := range by.all {
		if more.own == (format.Usage{}) {
			continue
		}
		s := ss.of(a)
		s.own, s.written = s.own.Plus(more.own), s.written.Plus(more.own)
		s.visible = s.visible.Least(s.written).Least(s.own)
		writes = append(writes, s.item(self))
	}
	return writes
}

func (s *share) item(self format.MemberID) txn.Write {
	w := txn.Write{Key: s.account.Key(self), Deleted: s.written == format.Usage{}}
	if !w.Deleted {
		w.Value = s.written.Encode()
	}
	return w
}
