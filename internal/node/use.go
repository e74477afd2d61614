package node

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Each member has one item for each account that it has changed, which only it
// writes. A member starts from nothing, so it keeps its shares in memory, reads
// none back, and adds to each commit those that the transaction changed.
//
// Against a limit, a node counts its own share exactly and the others' as they
// last committed them. What keeps the sum near the limit is that no node's share
// runs more than its slack ahead of what the others can see.

// viewLife is how long a node goes by what it has read of the others' shares.
const viewLife = int64(100 * time.Millisecond)

// slack returns how much a node may add to an account before it must commit.
func slack(limit format.Use) format.Use {
	return format.Use{Bytes: max(limit.Bytes/100, 1<<20), Files: max(limit.Files/100, 8)}
}

// A share is what the node knows of one account. The node's mutex guards it.
type share struct {
	account format.Account
	own     format.Use // with all operations that have ended
	written format.Use // own, as last given to a commit
	txn     uint64     // the last transaction that changed own

	reserved format.Use // by operations in progress
	others   format.Use
	// shown is the least that other nodes may take own to be.
	shown format.Use
	seen  int64 // when others was read; 0 for never
}

// shares passes from each transaction to the next.
type shares map[format.Account]*share

func (all shares) of(a format.Account) *share {
	s := all[a]
	if s == nil {
		s = &share{account: a}
		all[a] = s
	}
	return s
}

// A count is one operation's effect on one account.
type count struct {
	account format.Account
	change  format.Use
	// cleared is the growth that Reserve has allowed, and reserved the part held against a limit.
	cleared, reserved format.Use
}

func (tx *Tx) count(a format.Account) *count {
	for i := range tx.counts {
		if tx.counts[i].account == a {
			return &tx.counts[i]
		}
	}
	tx.counts = append(tx.counts, count{account: a})
	return &tx.counts[len(tx.counts)-1]
}

// Count changes an account's use, along with the operation's writes.
func (tx *Tx) Count(a format.Account, change format.Use) {
	c := tx.count(a)
	c.change = c.change.Plus(change)
}

// Waive exempts the operation from all limits.
func (tx *Tx) Waive() { tx.waived = true }

// Uncleared returns an account that has grown by more than Reserve has
// allowed, and by how much; or account 0.
func (tx *Tx) Uncleared() (format.Account, format.Use) {
	for i := 0; i < len(tx.counts) && !tx.waived; i++ {
		c := &tx.counts[i]
		if excess := c.change.Beyond(c.cleared); excess != (format.Use{}) {
			return c.account, excess
		}
	}
	return 0, format.Use{}
}

// A care is what an operation has done to learn an account's use. Each includes those before.
type care uint8

const (
	careNone    care = iota
	careRead         // the others' shares
	careSync         // this node's changes
	careSyncAll      // so that a refusal misses no deletion on another node
	careFree         // of what is set aside, which only the caller can do
)

// ErrSetAside refuses an account's growth that would fit but for its SetAsides.
var ErrSetAside = errors.New("the rest of the quota is set aside")

// Reserve allows an account to grow by more, or returns EDQUOT or ErrSetAside. It takes no
// lock, but near the limit it may wait for commits.
func (tx *Tx) Reserve(a format.Account, more, limit format.Use) error {
	c := tx.count(a)
	for taken := careNone; limit != (format.Use{}); {
		needed := tx.node.reserve(a, more, limit, taken)
		if needed == careNone {
			c.reserved = c.reserved.Plus(more)
			break
		}
		if needed == careFree {
			return ErrSetAside
		}
		if needed <= taken {
			return syscall.EDQUOT
		}
		if err := tx.node.review(tx.ctx, a, needed); err != nil {
			return err
		}
		taken = needed
	}
	c.cleared = c.cleared.Plus(more)
	return nil
}

// reserve returns careNone if it has reserved, and else the care that must come first.
func (n *Node) reserve(a format.Account, more, limit format.Use, taken care) care {
	n.mu.Lock()
	defer n.mu.Unlock()
	s := n.open.shares.of(a)
	exceeds := func(use, bound format.Use) bool {
		return limit.Bytes > 0 && more.Bytes > 0 && more.Bytes > bound.Bytes-use.Bytes ||
			limit.Files > 0 && more.Files > 0 && more.Files > bound.Files-use.Files
	}
	mine := s.own.Plus(s.reserved)
	switch {
	case taken < careRead && (s.seen == 0 || n.now()-s.seen > viewLife):
		return careRead
	case exceeds(mine.Plus(s.others), limit):
		return careSyncAll
	case exceeds(mine.Plus(s.others).Plus(n.pools.setAsideFor(a)), limit):
		return careFree
	case taken < careSync && exceeds(mine.Minus(s.shown), slack(limit)):
		return careSync
	}
	s.reserved = s.reserved.Plus(more)
	return careNone
}

// review reads the members' shares of an account afresh.
func (n *Node) review(ctx context.Context, a format.Account, c care) (err error) {
	switch c {
	case careSync:
		err = n.Sync(ctx)
	case careSyncAll:
		err = n.SyncAll(ctx)
	}
	if err != nil {
		return err
	}
	started := n.now()
	own, others, err := n.readShares(ctx, a)
	n.mu.Lock()
	defer n.mu.Unlock()
	if s := n.open.shares.of(a); err == nil && started >= s.seen {
		s.others, s.shown, s.seen = others, own.Least(s.written).Least(s.own), started
	}
	return err
}

func (n *Node) readShares(ctx context.Context, a format.Account) (own, others format.Use, err error) {
	first := a.Key(format.Departed)
	err = n.Recent(ctx, func(snap Snapshot) error {
		own, others = format.Use{}, format.Use{}
		return snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
			use, err := format.ParseUse(value)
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

// UseOf returns an account's use, but for what other nodes have yet to commit.
func (n *Node) UseOf(ctx context.Context, a format.Account) (format.Use, error) {
	_, others, err := n.readShares(ctx, a)
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.open.shares.of(a).own.Plus(others), err
}

// addCounts turns an operation's reservations into use. Those that it has not
// used yet outlast a checkpoint.
func (t *txn) addCounts(counts []count) {
	for i := range counts {
		c := &counts[i]
		if c.change == (format.Use{}) {
			continue
		}
		s := t.shares.of(c.account)
		growth := c.change.Beyond(format.Use{})
		spent := growth.Least(c.reserved)
		s.own, s.reserved = s.own.Plus(c.change), s.reserved.Minus(spent)
		c.change, c.cleared, c.reserved = format.Use{}, c.cleared.Beyond(growth), c.reserved.Minus(spent)
		s.shown = s.shown.Least(s.own)
		if s.txn != t.number {
			s.txn, t.counted, t.bytes = t.number, append(t.counted, s), t.bytes+format.KeySize
		}
	}
}

// dropCounts gives back what an operation reserved and did not apply.
func (tx *Tx) dropCounts() {
	for _, c := range tx.counts {
		n := tx.node
		if c.reserved != (format.Use{}) {
			n.mu.Lock()
			s := n.open.shares.of(c.account)
			s.reserved = s.reserved.Minus(c.reserved)
			n.mu.Unlock()
		}
	}
	tx.counts, tx.waived = tx.counts[:0], false
}

// appendShares adds the member's changed items to what a commit writes. The caller holds the node's mutex.
func (t *txn) appendShares(writes []write, self format.MemberID) []write {
	for _, s := range t.counted {
		if s.own == s.written {
			continue
		}
		w := write{key: s.account.Key(self), dead: s.own == format.Use{}}
		s.written = s.own
		if !w.dead {
			w.value = s.own.Encode()
		}
		writes = append(writes, w)
	}
	return writes
}
