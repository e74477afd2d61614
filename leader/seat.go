package leader

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

const treeCacheBlocks = 4096

// A seat is a leader's slot on the device.
type seat struct {
	vol    *volume.Volume
	slot   volume.Slot
	place  volume.Place // of the next commit
	claim  format.Claim
	reader *volume.ClaimReader
	seen   volume.Claims // as of the last confirm
}

// takeOver makes this node the leader on the device.
func (l *leader) takeOver(ctx context.Context) error {
	if err := l.pickSeat(ctx); err != nil {
		return err
	}
	l.term = l.seat.claim.Term
	if err := l.adopt(); err != nil {
		return errors.Join(err, l.seat.release())
	}
	return nil
}

// adopt claims the seat, and commits the newest state under the new term.
func (l *leader) adopt() error {
	if err := l.seat.extend(nil); err != nil {
		return err
	}
	commits, last, err := l.readCommits()
	if err != nil {
		return err
	}
	if last.Term >= l.term {
		return errDeposed
	}
	// Its writer may have died before flushing the commit. Make it durable
	// before writing over anything that it freed.
	l.seat.place = commits.Older(l.seat.slot)
	if err := l.seat.commit(&last); err != nil {
		return err
	}
	tree := btree.NewReader(l.Volume.Meta, l.Volume.ID, treeCacheBlocks)
	l.state, err = volume.Load(tree, last)
	if err != nil {
		return errors.Join(err, l.seat.confirm())
	}
	l.space, err = newTreeSpace(l.state, tree, l.seat)
	if err != nil {
		return errors.Join(err, l.seat.confirm())
	}
	l.state.Commit.Term, l.changed = l.term, true
	return l.commit()
}

// readCommits refuses a volume that another coordinator has members on.
func (l *leader) readCommits() (*volume.Commits, format.Commit, error) {
	commits, err := l.Volume.ReadCommits()
	if err != nil {
		return nil, format.Commit{}, err
	}
	last, err := commits.Last()
	if err == nil && last.Coordinator != "" && last.Coordinator != l.Coordinator.ID() && !l.takeover {
		err = fmt.Errorf("the volume is coordinated by %s, not by %s; mount it with the same --etcd, or if all its nodes are off, run scoutctl takeover",
			last.Coordinator, l.Coordinator.ID())
	}
	return commits, last, err
}

// pickSeat reserves a slot whose last owner can no longer write to it.
func (l *leader) pickSeat(ctx context.Context) error {
	commits, last, err := l.readCommits()
	if err != nil {
		return err
	}
	s := &seat{vol: l.Volume, reader: l.Volume.NewClaimReader()}
	s.seen, err = s.reader.Read()
	if err != nil {
		return err
	}
	s.claim = format.Claim{Term: last.Term + 1, Owner: l.Process.Encode(), Nonce: l.Nonce}
	for i, c := range s.seen {
		s.claim.Term = max(s.claim.Term, c.Term+1)
		if l.takeover {
			last.Retired[i] = c.Term
		}
	}
	for _, i := range rand.Perm(format.Slots) {
		holdsLast := !last.After(&commits[i][0]) || !last.After(&commits[i][1])
		if holdsLast || !stopped(s.seen[i], last.Retired[i]) {
			continue
		}
		// The reservation keeps two candidates from picking one slot before either has written to it.
		ok, err := l.Coordinator.Reserve(ctx, fmt.Sprintf("slot/%d", i), s.claim.Encode(), func(old []byte) bool {
			c, err := format.ParseClaim(old)
			return err != nil || c.Nonce == l.Nonce || c.Term <= s.seen[i].Term || process.StateOf(c.Owner) == process.Dead
		})
		if err != nil {
			return fmt.Errorf("%w: %w", ErrNoLeader, err)
		}
		if ok {
			s.slot, l.seat = volume.Slot(i), s
			return nil
		}
	}
	return errors.New("every leader slot belongs to a lost node; once all nodes are off, run scoutctl takeover")
}

// stopped reports whether a claim's owner is known never to write again.
func stopped(c format.Claim, retired format.Term) bool {
	return c.Released || c.Term <= retired || process.StateOf(c.Owner) == process.Dead
}

// extend names the space that this term may write. It may do so once extend returns.
func (s *seat) extend(space []blockdev.Extent) error {
	s.claim.Space = slices.Clone(space)
	if err := s.vol.WriteClaim(s.slot, &s.claim); err != nil {
		return err
	}
	return s.confirm()
}

// commit makes a commit block durable, and checks that no successor can have missed it.
func (s *seat) commit(c *format.Commit) error {
	if err := s.vol.WriteCommit(s.slot, s.place, c); err != nil {
		return err
	}
	if err := s.vol.Meta.Flush(); err != nil {
		return err
	}
	s.place = 1 - s.place
	return s.confirm()
}

func (s *seat) confirm() error {
	claims, err := s.check(s.reader)
	if err == nil {
		s.seen = claims
	}
	return err
}

// check fails unless this term's claim is still the highest. With a reader of
// its own, any goroutine may call it.
func (s *seat) check(r *volume.ClaimReader) (volume.Claims, error) {
	claims, err := r.Read()
	if err != nil {
		return claims, err
	}
	for i, c := range claims {
		mine := c.Term == s.claim.Term && c.Nonce == s.claim.Nonce
		if own := volume.Slot(i) == s.slot; own && !mine || !own && c.Term >= s.claim.Term {
			return claims, errDeposed
		}
	}
	return claims, nil
}

// release gives the slot back, unless it has been taken from a fenced owner.
func (s *seat) release() error {
	claims, err := s.reader.Read()
	if c := claims[s.slot]; err != nil || c.Term != s.claim.Term || c.Nonce != s.claim.Nonce {
		return err
	}
	released := format.Claim{Term: s.claim.Term, Released: true, Owner: s.claim.Owner, Nonce: s.claim.Nonce}
	return s.vol.WriteClaim(s.slot, &released)
}
