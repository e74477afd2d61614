package leader

import (
	"errors"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/parallel"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A slot is the place on the device where one term writes its claim and its commit blocks.
type slot struct {
	vol    *volume.Volume
	index  volume.Slot
	next   volume.CommitPlace // which of the slot's two commit blocks is written next
	claim  format.Claim
	reader *volume.ClaimReader
	seen   volume.Claims // all slots, as of the last successful verifyClaim

	copies, finish parallel.Pair
}

// writeClaim writes the claim, naming the space in which this term may write tree nodes.
//
// The space must not be written until writeClaim has returned. A successor keeps out of
// only the space that it finds in the claim. If one has read the claim before this write,
// it wrote its own before that, so the verification here fails.
func (s *slot) writeClaim(space []blockdev.Extent) error {
	s.claim.Space = slices.Clone(space)
	if err := s.vol.WriteClaim(s.index, &s.claim); err != nil {
		return err
	}
	return s.verifyClaim()
}

// writeCommit writes a commit block, and does not flush it. The slot's two blocks are
// used alternately, so a torn write leaves the previous commit intact.
func (s *slot) writeCommit(c *format.Commit) error {
	if err := s.copies.Run(s.vol.CommitWrites(s.index, s.next, c)); err != nil {
		return err
	}
	s.next = 1 - s.next
	return nil
}

// copyLastCommit makes the commit that a new term starts from durable in its own slot.
//
// The previous leader may have died between writing that commit and flushing it. If this
// term wrote over blocks that the commit had freed, and power then failed, the volume
// would fall back to an older commit whose blocks are gone.
func (s *slot) copyLastCommit(commits *volume.Commits, last *format.Commit) error {
	s.next = commits.Older(s.index)
	if err := s.writeCommit(last); err != nil {
		return err
	}
	return s.flushAndVerify()
}

// flushAndVerify follows writeCommit, and must succeed before the commit is acknowledged.
func (s *slot) flushAndVerify() error { return s.finish.Run(s.vol.Meta.Flush, s.verifyClaim) }

// verifyClaim is readClaims for the commit goroutine, which also keeps what it has read.
func (s *slot) verifyClaim() error {
	claims, err := s.readClaims(s.reader)
	if err == nil {
		s.seen = claims
	}
	return err
}

// explain adds errDeposed to a failure to read the tree, if that is so. A newer leader may
// have reused the tree's blocks while this node was paused, which is no sign of damage, and
// the node can go on as a member.
func (s *slot) explain(err error) error { return errors.Join(err, s.verifyClaim()) }

// readClaims reads all slots. It returns errDeposed unless this term's claim is still in
// its slot and is the highest. A tie counts as a loss: two candidates can choose the same
// term, and at least one of them sees the other. Any goroutine may call it with a reader
// of its own.
func (s *slot) readClaims(r *volume.ClaimReader) (volume.Claims, error) {
	claims, err := r.Read()
	if err != nil {
		return claims, err
	}
	if !s.isOwn(claims[s.index]) {
		return claims, errDeposed
	}
	for i, c := range claims {
		if volume.Slot(i) != s.index && c.Term >= s.claim.Term {
			return claims, errDeposed
		}
	}
	return claims, nil
}

func (s *slot) isOwn(c format.Claim) bool {
	return c.Term == s.claim.Term && c.Nonce == s.claim.Nonce
}

// release marks the claim as finished, so that the slot and its space can be reused. If
// this node was declared off, the slot may already have a new owner, and is left alone.
func (s *slot) release() error {
	claims, err := s.reader.Read()
	if err != nil || !s.isOwn(claims[s.index]) {
		return err
	}
	released := format.Claim{Term: s.claim.Term, Released: true, Owner: s.claim.Owner, Nonce: s.claim.Nonce}
	return s.vol.WriteClaim(s.index, &released)
}

// ownerStopped reports whether a claim's owner is known never to write again. retired
// is the highest term of that slot which a commit records as stopped.
func ownerStopped(c format.Claim, retired format.Term) bool {
	return c.Released || c.Term <= retired || process.StateOf(c.Owner) == process.Dead
}
