package leader

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

const treeCacheBlocks = 4096

// A claimant is a node that is about to claim the volume.
type claimant struct {
	Options
	// allOff is set when an operator has declared that every other node is off. The
	// claimant then ignores the recorded coordinator, and may reuse a lost node's slot.
	allOff bool
	// record, if set, goes to the audit log in the first commit of the term.
	record *format.AuditEntry
}

// takeOver makes this node the leader on the device. The committer is not yet running.
func (n claimant) takeOver(ctx context.Context) (*committer, error) {
	s, err := n.reserveSlot(ctx)
	if err != nil {
		return nil, err
	}
	c, err := n.adopt(s)
	if err != nil {
		return nil, errors.Join(err, s.release())
	}
	return c, nil
}

// adopt claims a slot, and commits the newest state under the new term.
//
// It reads the commits only after its claim is durable. The previous leader may still be
// running, but it writes each commit before it reads the claims. So either it sees this
// claim and acknowledges nothing more, or its commit is among those that are read here.
func (n claimant) adopt(s *slot) (*committer, error) {
	if err := s.writeClaim(nil); err != nil {
		return nil, err
	}
	commits, last, err := n.readCommits()
	if err != nil {
		return nil, err
	}
	if last.Term >= s.claim.Term {
		return nil, errDeposed
	}
	if err := s.copyLastCommit(commits, &last); err != nil {
		return nil, err
	}

	last, items, err := n.Volume.ReadLog(last)
	if err != nil {
		return nil, s.explain(err)
	}
	state, err := volume.Load(btree.NewReader(n.Volume.Meta, n.Volume.ID, treeCacheBlocks), last)
	if err != nil {
		return nil, s.explain(err)
	}
	c, err := newCommitter(n.Options, s, state)
	if err != nil {
		return nil, s.explain(err)
	}

	// A commit under the new term outranks any that the previous leader still writes.
	// Until there is one, the next successor could adopt such a commit instead.
	state.Commit.Term = s.claim.Term
	c.mustCommit, c.log.items = true, items
	if n.record != nil {
		if err := c.log.record(*n.record); err != nil {
			return nil, err
		}
	}
	return c, c.commit()
}

// readCommits returns all commit blocks and the newest of them. It refuses a volume that
// has members under another coordinator, since the two groups of nodes could not find
// each other's leader and would depose each other without end.
func (n claimant) readCommits() (*volume.Commits, format.Commit, error) {
	commits, err := n.Volume.ReadCommits()
	if err != nil {
		return nil, format.Commit{}, err
	}
	last, err := commits.Last()
	if err == nil && last.Coordinator != "" && last.Coordinator != n.Coordinator.ID() && !n.allOff {
		err = fmt.Errorf("the volume is coordinated by %s, not by %s; mount it with the same --etcd, or if all its nodes are off, run scoutctl takeover",
			last.Coordinator, n.Coordinator.ID())
	}
	return commits, last, err
}

// reserveSlot picks the new term's number, and a slot whose last owner can no longer
// write to it. It writes nothing to the device.
func (n claimant) reserveSlot(ctx context.Context) (*slot, error) {
	commits, last, err := n.readCommits()
	if err != nil {
		return nil, err
	}
	s := &slot{vol: n.Volume, reader: n.Volume.NewClaimReader()}
	s.seen, err = s.reader.Read()
	if err != nil {
		return nil, err
	}
	s.claim = format.Claim{Term: last.Term + 1, Owner: n.Process.Encode(), Nonce: n.Nonce}
	for i, c := range s.seen {
		s.claim.Term = max(s.claim.Term, c.Term+1)
		if n.allOff {
			last.Retired[i] = c.Term
		}
	}
	for _, i := range rand.Perm(format.Slots) {
		// The newest commit may not have been flushed. The other block of its slot then
		// holds the last durable one, which copyLastCommit must not overwrite.
		holdsLast := !last.After(&commits[i][0]) || !last.After(&commits[i][1])
		if holdsLast || !ownerStopped(s.seen[i], last.Retired[i]) {
			continue
		}
		// The reservation keeps two candidates from picking one slot before either has
		// written to it. An earlier one is void if it is this node's, if its claim has
		// since reached the device, or if its owner is dead.
		ok, err := n.Coordinator.Reserve(ctx, fmt.Sprintf("slot/%d", i), s.claim.Encode(), func(old []byte) bool {
			c, err := format.ParseClaim(old)
			return err != nil || c.Nonce == n.Nonce || c.Term <= s.seen[i].Term || process.StateOf(c.Owner) == process.Dead
		})
		if err != nil {
			return nil, fmt.Errorf("%w: %w", ErrNoLeader, err)
		}
		if ok {
			s.index = volume.Slot(i)
			return s, nil
		}
	}
	return nil, errors.New("every leader slot belongs to a lost node; once all nodes are off, run scoutctl takeover")
}
