package leader

import (
	"context"
	"errors"
	"math/rand/v2"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Takeover declares that every node of a volume is off, so that any host or
// etcd cluster may coordinate it next. It refuses a volume that is in use.
func Takeover(ctx context.Context, o Options) error {
	if busy, err := o.Volume.InUse(); err != nil {
		return err
	} else if busy {
		return errors.New("the volume is in use; stop all its nodes first")
	}
	o.takeover = true
	l := &leader{Options: o, suspect: map[format.MemberID]writable{}}
	if err := l.takeOver(ctx); err != nil {
		return err
	}
	l.buryAll()
	l.changed = true
	return errors.Join(l.commit(), l.seat.release())
}

// An Amendment is a repair, worked out while no node was running.
type Amendment struct {
	Volume *volume.Volume
	// State was loaded from the current commit, and may have been changed since.
	State *volume.State
	// Write runs under the claim. It may write to space that it takes from State.Free.
	Write func() error
	// Vacated is metadata space that the current commit uses, and State does not.
	Vacated []blockdev.Extent
}

// Amend makes an amendment current, in one commit under a term of its own.
// Like Takeover it declares that every node is off; the caller makes sure of that.
func Amend(ctx context.Context, a Amendment) error {
	self, err := process.Self()
	if err != nil {
		return err
	}
	l := &leader{state: a.State, suspect: map[format.MemberID]writable{}, Options: Options{
		Volume: a.Volume, Coordinator: election.NewLocal().Join(), Process: self,
		Nonce: rand.Uint64(), takeover: true,
	}}
	defer l.Coordinator.Close()
	if err := l.pickSeat(ctx); err != nil {
		return err
	}
	l.term = l.seat.claim.Term
	return errors.Join(l.amend(a), l.seat.release())
}

// amend differs from adopt in that it writes no tree before the amendment is
// in: until then, what is recorded as free may be in use.
func (l *leader) amend(a Amendment) error {
	if err := l.seat.extend(nil); err != nil {
		return err
	}
	commits, last, err := l.readCommits()
	if err != nil {
		return err
	}
	if last.After(&l.state.Commit) {
		return errors.New("a node has changed the volume meanwhile; stop all its nodes first")
	}
	l.seat.place = commits.Older(l.seat.slot)
	if err := l.seat.commit(&last); err != nil {
		return err
	}
	tree := btree.NewReader(l.Volume.Meta, l.Volume.ID, treeCacheBlocks)
	l.space, err = newTreeSpace(l.state, tree, l.seat)
	if err != nil {
		return err
	}
	l.buryAll()
	l.reclaim()
	if err := a.Write(); err != nil {
		return err
	}
	l.free(format.Meta, a.Vacated)
	l.state.Commit.Term, l.unflushed = l.term, true
	return l.write()
}

// buryAll records that no earlier leader and no member will write again.
func (l *leader) buryAll() {
	l.space.retire(func(format.Claim) bool { return true })
	for _, m := range l.state.Members {
		l.bury(m)
	}
}
