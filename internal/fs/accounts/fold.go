package accounts

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Fold merges the shares of the members that have left into one item for each account.
func Fold(ctx context.Context, store *inode.Store) error {
	departed, err := departedMembers(ctx, store)
	for from := format.FirstUsageKey(); err == nil && len(departed) > 0 && from != (format.Key{}); {
		var next format.Key
		err = store.Do(ctx, node.Removing, func(o inode.Op) (err error) {
			next, err = foldSome(o, from, departed)
			return err
		})
		from = next
	}
	return err
}

// departedMembers looks at the items first, so that it cannot take a newcomer for one that has left.
func departedMembers(ctx context.Context, store *inode.Store) (map[format.MemberID]bool, error) {
	members := map[format.MemberID]bool{}
	err := store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		return scanShares(snap, format.FirstUsageKey(), func(_ format.Account, m format.MemberID, _ format.Usage) bool {
			if m != format.Departed && m != store.Node.ID() {
				members[m] = true
			}
			return true
		})
	})
	if err != nil || len(members) == 0 {
		return nil, err
	}
	status, err := store.Node.Leader.Status(ctx)
	for _, m := range status.GetMembers() {
		delete(members, format.MemberID(m.GetId()))
	}
	return members, err
}

// A foldStep is one step's worth of shares to merge.
type foldStep struct {
	shares []format.Key
	sums   map[format.Account]format.Usage
	next   format.Key // zero after the last step
}

// foldSome merges one step's worth of shares from a key on, durably, and returns where to go on.
func foldSome(o inode.Op, from format.Key, departed map[format.MemberID]bool) (next format.Key, err error) {
	if err := o.Lock(format.ItemFolding.Key(), lock.Write); err != nil {
		return next, err
	}
	// The snapshot must have every earlier step, even one of this node that was cut short.
	if err := o.Store.Node.Commits.Sync(o.Context()); err != nil {
		return next, err
	}
	var f foldStep
	if err := o.Store.Node.ReadCommitted(o.Context(), func(snap node.Snapshot) error { return f.gather(snap, from, departed) }); err != nil {
		return next, err
	}
	if _, err := o.Seq(); err != nil {
		return next, err
	}
	for _, k := range f.shares {
		o.Delete(k)
	}
	for a, sum := range f.sums {
		if sum == (format.Usage{}) {
			o.Delete(a.Key(format.Departed))
		} else {
			o.Put(a.Key(format.Departed), sum.Encode())
		}
	}
	o.Put(format.ItemFolding.Key(), nil) // so that giving up the lock waits for the commit
	return f.next, o.Checkpoint()
}

func (f *foldStep) gather(snap node.Snapshot, from format.Key, departed map[format.MemberID]bool) error {
	*f = foldStep{sums: map[format.Account]format.Usage{}}
	var current format.Account
	var sum format.Usage
	return scanShares(snap, from, func(a format.Account, m format.MemberID, use format.Usage) bool {
		if a != current {
			current, sum = a, format.Usage{}
		}
		if m == format.Departed || departed[m] {
			sum = sum.Plus(use)
		}
		if departed[m] {
			f.shares, f.sums[a] = append(f.shares, a.Key(m)), sum
		}
		if len(f.shares) == inode.StepItems {
			f.next = a.Key(format.Departed)
		}
		return len(f.shares) < inode.StepItems
	})
}
