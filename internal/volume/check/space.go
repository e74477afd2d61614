package check

import (
	"math"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/sys/spool"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
)

const actionRestrict = "close the file to all but root, and mark it with " + format.SuspectXattr

// A spaceCheck verifies that each block of each region has one owner.
type spaceCheck struct {
	errs     *draft.FirstError
	draft    *draft.Draft
	findings *findings
	fixer    *draft.Fixer
	losses   *draft.Losses

	holdings [format.Regions]*spool.Spool[ownedExtent]
}

func newSpaceCheck(errs *draft.FirstError, d *draft.Draft, found *findings, fix *draft.Fixer, lost *draft.Losses) *spaceCheck {
	s := &spaceCheck{errs: errs, draft: d, findings: found, fixer: fix, losses: lost}
	for r := range s.holdings {
		s.holdings[r] = spool.New(byStart, holdingMemory)
	}
	return s
}

func (s *spaceCheck) close() {
	for _, region := range s.holdings {
		region.Close()
	}
}

func (s *spaceCheck) add(r format.Region, h ownedExtent) {
	if region := &s.draft.State.Region[r]; !region.Contains(h.Extent) {
		for _, e := range region.Missing(h.Extent) {
			s.evict(r, h, e, h.problem(e, "of %s lies outside the %s region", h, r))
		}
	}
	s.holdings[r].Add(h)
}

// setOf returns the record of an owner that is a plain set of blocks.
func (s *spaceCheck) setOf(r format.Region, h ownedExtent) *extent.Set {
	switch h.kind {
	case ownerFree:
		return &s.draft.State.Free[r]
	case ownerMember:
		return &s.draft.State.Members[format.MemberID(h.id)].Granted[r]
	case ownerVacated:
		return &s.draft.Vacated
	}
	return &s.draft.State.TreeSpace
}

func (s *spaceCheck) addSet(r format.Region, h ownedExtent) {
	for h.Extent = range s.setOf(r, h).All() {
		s.add(r, h)
	}
}

func (s *spaceCheck) finish() {
	for seg := range s.draft.Version.Segments() {
		for _, e := range seg.Extents {
			if !draft.IsScratch(seg) {
				s.add(format.Meta, ownedExtent{Extent: e, kind: ownerSegment, id: uint64(seg.ID)})
			}
		}
	}
	s.addSet(format.Meta, ownedExtent{kind: ownerTree})
	s.addNodes()
	s.addSet(format.Meta, ownedExtent{kind: ownerVacated})
	for r := range format.Regions {
		s.addSet(r, ownedExtent{kind: ownerFree})
		for id := range s.draft.State.Members {
			s.addSet(r, ownedExtent{kind: ownerMember, id: uint64(id)})
		}
		if !s.draft.TreeFailed() {
			s.sweep(r)
		}
	}
}

// addNodes accounts for the tree's live nodes. A leader takes all of tree space for unused
// but the nodes that it looks for there, so no other may lie in it.
func (s *spaceCheck) addNodes() {
	state := s.draft.State
	expected := state.NodesInTreeSpace()
	if s.draft.TreeFailed() {
		return
	}
	for live := range s.draft.Nodes.All() {
		for _, e := range state.TreeSpace.Missing(live) {
			if state.Indexed() {
				s.add(format.Meta, ownedExtent{Extent: e, kind: ownerTree})
				continue
			}
			s.findings.fault(stageSpace, atBlock(e.Start, "a live tree node lies outside tree space"),
				"add it to tree space", func() { state.TreeSpace.Add(e) })
		}
		for _, older := range expected.Missing(live) {
			for _, e := range state.TreeSpace.Within(older) {
				s.findings.fault(stageSpace, atBlock(e.Start, "a live tree node is listed as unused tree space"),
					"take it from tree space", func() { state.TreeSpace.Remove(e) })
			}
		}
	}
}

func between(from, to blockdev.BlockNo) blockdev.Extent {
	return blockdev.Extent{Start: from, Count: uint64(to - from)}
}

// sweep goes through a region's owned extents in order of their first block, and
// reports the gaps and the overlaps.
func (s *spaceCheck) sweep(r format.Region) {
	var furthest ownedExtent
	s.errs.Failed(s.holdings[r].Each(func(h ownedExtent) {
		if end := furthest.End(); h.Start > end {
			s.unowned(r, between(end, h.Start))
		} else if h.Start < end {
			s.shared(r, furthest, h, between(h.Start, min(end, h.End())))
		}
		if h.End() > furthest.End() {
			furthest = h
		}
	}))
	s.unowned(r, between(furthest.End(), math.MaxUint64))
}

func (s *spaceCheck) unowned(r format.Region, gap blockdev.Extent) {
	for _, e := range s.draft.State.Region[r].Within(gap) {
		p := atBlock(e.Start, "a run of %s in the %s region has no owner, and is not free", plural(e.Count, "block"), r)
		s.findings.fault(stageLeaks, p, "free it", func() {
			for _, part := range s.draft.Nodes.Missing(e) {
				s.draft.State.Free[r].Add(part)
			}
		})
	}
}

// shared reports blocks that have two owners, and takes them from one.
func (s *spaceCheck) shared(r format.Region, keeper, loser ownedExtent, e blockdev.Extent) {
	if s.outranks(loser, keeper) {
		keeper, loser = loser, keeper
	}
	const fault = "belongs to both %s and %s"
	named := loser
	if loser.kind != ownerFile {
		named = keeper
	}
	s.evict(r, loser, e, named.problem(e, fault, keeper, loser))
	// The file that keeps the blocks may hold the other owner's bytes, unless the
	// other is a suspect extent, which is only an out-of-date record.
	if keeper.kind == ownerFile && (loser.kind != ownerFile || !s.losses.Suspect(loser.key())) {
		s.findings.propose(stageSpace, keeper.problem(e, "may hold the bytes of another file"), actionRestrict, func() { s.fixer.RestrictToRoot(format.Ino(keeper.id)) })
	}
}

// outranks decides who keeps shared blocks. Of two files, the one that changed last is likelier to have written them.
func (s *spaceCheck) outranks(a, b ownedExtent) bool {
	suspectA, suspectB := a.kind == ownerFile && s.losses.Suspect(a.key()), b.kind == ownerFile && s.losses.Suspect(b.key())
	if suspectA != suspectB {
		return suspectB
	}
	if a.kind != ownerFile || b.kind != ownerFile {
		return a.kind > b.kind
	}
	x, _ := s.draft.Inode(format.Ino(a.id))
	y, _ := s.draft.Inode(format.Ino(b.id))
	return x.DataSeq > y.DataSeq
}

// evict reports a problem that is solved by taking blocks from their holder.
func (s *spaceCheck) evict(r format.Region, h ownedExtent, e blockdev.Extent, p Problem) {
	switch {
	case h.kind == ownerFile:
		s.findings.fault(stageSpace, p, "take it from "+h.String(), func() { s.fixer.RemoveBlocks(h.key(), e) })
	case h.kind == ownerSegment || h.kind == ownerTree && s.draft.Nodes.Overlaps(e):
		s.findings.beyondRepair(p)
	default:
		s.findings.fault(stageSpace, p, "take it from "+h.String(), func() { s.setOf(r, h).Remove(e) })
	}
}
