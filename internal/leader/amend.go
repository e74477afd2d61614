package leader

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"

	"github.com/scout-archive/scout/internal/blockdev"
	"github.com/scout-archive/scout/internal/btree"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/process"
	"github.com/scout-archive/scout/internal/volume"
)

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
	var nonce [8]byte
	_, _ = rand.Read(nonce[:]) // never fails
	l := &leader{state: a.State, suspect: map[format.MemberID]writable{}, Options: Options{
		Volume: a.Volume, Coordinator: election.NewLocal().Join(), Process: self,
		Nonce: binary.BigEndian.Uint64(nonce[:]), takeover: true,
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
	if l.space, err = newTreeSpace(l.state, tree, l.seat); err != nil {
		return err
	}
	l.space.retire(func(format.Claim) bool { return true })
	for _, m := range l.state.Members {
		l.bury(m)
	}
	l.reclaim()
	if err := a.Write(); err != nil {
		return err
	}
	l.free(format.Meta, a.Vacated)
	l.state.Commit.Term, l.unflushed = l.term, true
	return l.write()
}
