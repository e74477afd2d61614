package check

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/leader"
	"github.com/scout-archive/scout/lsm"
)

// repair applies fixes and checks the draft again until it is sound, and then commits
// it.
func (c *checker) repair() error {
	plan := &c.findings.plan
	for left := maxRounds; len(plan.fixes) > 0 && plan.blocker == nil; {
		if len(plan.fixes) < maxFixes {
			left--
		}
		if left == 0 {
			plan.blocker = &plan.fixes[0].problem
			break
		}
		c.applyFixes()
		c.findings.round++
		c.checkDraft()
		if c.errs.err != nil {
			return c.errs.err
		}
	}
	if p := plan.blocker; p != nil {
		return fmt.Errorf("nothing was changed, because this cannot be mended: %s; copy out what can be read", p)
	}
	return c.commit()
}

func (c *checker) applyFixes() {
	fixes := c.findings.plan.fixes
	c.findings.plan.fixes, c.fixer.moved, c.draft.edits = nil, map[format.Ino]bool{}, edits{}
	// All steps are announced first, because a fix may change the paths that name
	// them.
	for _, f := range fixes {
		c.findings.announce(f.problem, f.action)
	}
	for _, f := range fixes {
		f.apply()
	}
	if slices.ContainsFunc(fixes, func(f fix) bool { return f.problem.Lost }) {
		c.fixer.markCatalogIncomplete()
		c.fixer.resetUnmatchedCount()
	}
	c.draft.saveEdits()
}

// commit is the only step that writes to the volume. A power cut during it
// leaves the volume as it was, but for some restored copies, or wholly repaired.
func (c *checker) commit() error {
	// The header's copies are restored first. CommitRepair makes a claim on the
	// device, which it cannot do while any other claim is unreadable.
	for _, r := range c.findings.plan.restores {
		if err := r.dev.WriteAt(r.block, r.at); err != nil {
			return fmt.Errorf("restore block %d: %w", r.at, err)
		}
		if err := r.dev.Flush(); err != nil {
			return err
		}
	}
	err := leader.CommitRepair(c.ctx, leader.Repair{
		Volume: c.vol, State: c.draft.state, Write: c.writeDraft, Freed: slices.Collect(c.draft.vacated.All()),
	})
	if err == nil {
		c.countState()
	}
	return err
}

// writeDraft rewrites the blocks that parity can rebuild, and copies the draft's
// segments from the temporary file to free space.
func (c *checker) writeDraft() error {
	store := lsm.NewStore(c.vol.Meta, c.vol.ID, lsm.Options{CacheBytes: 1 << 20})
	defer store.Close()
	for _, seg := range c.findings.plan.rebuildable {
		if _, err := store.Repair(seg); err != nil {
			return err
		}
	}
	for scratchSeg := range c.draft.manifest().Segments() {
		if !isScratch(scratchSeg) {
			continue
		}
		items, lost, err := c.draft.store.Salvage(scratchSeg)
		if err == nil && len(lost) > 0 {
			err = errors.New("the temporary file is damaged; set TMPDIR to another folder")
		}
		if err != nil {
			return err
		}
		seg, err := store.Write(items, freeSpace{c.draft})
		if err != nil {
			return err
		}
		seg.Level, seg.Order = scratchSeg.Level, scratchSeg.Order
		c.draft.state.DeleteSegment(scratchSeg)
		c.draft.state.PutSegment(seg)
	}
	return cmp.Or(c.errs.err, c.ctx.Err())
}

// freeSpace is the lsm.Allocator of the volume itself.
type freeSpace struct{ draft *draft }

func (s freeSpace) NewID() (lsm.SegmentID, error) { return lsm.SegmentID(s.draft.newNumber()), nil }

func (s freeSpace) Free(extents []blockdev.Extent) { s.draft.state.Free[format.Meta].AddAll(extents) }

func (s freeSpace) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	free := &s.draft.state.Free[format.Meta]
	before := free.Blocks()
	extents := free.Take(blocks, lsm.MaxExtents, blocks/lsm.MaxExtents+1)
	if before-free.Blocks() < blocks {
		s.Free(extents)
		return nil, errors.New("the metadata region has no room for the repair; grow the volume first")
	}
	return extents, nil
}
