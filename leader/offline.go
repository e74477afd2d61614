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
	busy, err := o.Volume.InUse()
	if err != nil {
		return err
	}
	if busy {
		return errors.New("the volume is in use; stop all its nodes first")
	}
	c, err := claimant{Options: o, allOff: true}.takeOver(ctx)
	if err != nil {
		return err
	}
	c.space.markAllGone()
	c.mustCommit = true
	return errors.Join(c.commit(), c.slot.release())
}

// A Repair is a corrected state of a volume, worked out while no node was running.
type Repair struct {
	// Volume is open for writing.
	Volume *volume.Volume
	// State was loaded from the current commit, and may have been changed since.
	State *volume.State
	// Write runs under the claim. It may write to space that it takes from State.Free.
	Write func() error
	// Freed is metadata space that the current commit uses, and State does not.
	Freed []blockdev.Extent
}

// CommitRepair makes a repair current, in one commit under a term of its own.
// Like Takeover it declares that every node is off; the caller makes sure of that.
func CommitRepair(ctx context.Context, r Repair) error {
	self, err := process.Self()
	if err != nil {
		return err
	}
	n := claimant{allOff: true, Options: Options{
		Volume: r.Volume, Coordinator: election.NewLocal().Join(), Process: self, Nonce: rand.Uint64(),
	}}
	defer n.Coordinator.Close()
	s, err := n.reserveSlot(ctx)
	if err != nil {
		return err
	}
	return errors.Join(n.commitRepair(s, r), s.release())
}

// commitRepair differs from adopt in that it writes no tree before the repair is applied.
// On a damaged volume, what the old tree records as free may be in use.
func (n claimant) commitRepair(s *slot, r Repair) error {
	if err := s.writeClaim(nil); err != nil {
		return err
	}
	commits, last, err := n.readCommits()
	if err != nil {
		return err
	}
	if last.After(&r.State.Commit) {
		return errors.New("a node has changed the volume meanwhile; stop all its nodes first")
	}
	if err := s.copyLastCommit(commits, &last); err != nil {
		return err
	}
	c, err := newCommitter(n.Options, s, r.State, btree.NewReader(n.Volume.Meta, n.Volume.ID, treeCacheBlocks))
	if err != nil {
		return err
	}
	c.space.markAllGone()
	c.space.reclaim()
	if err := r.Write(); err != nil {
		return err
	}
	// This space is freed only now, so that Write cannot take it. A crash before the
	// commit must leave the current one intact.
	c.space.free(format.Meta, r.Freed)
	r.State.Commit.Term = s.claim.Term
	c.unflushed = true
	return c.makeDurable()
}
