package check

import (
	"cmp"
	"fmt"
	"slices"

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
		if c.errs.Err != nil {
			return c.errs.Err
		}
	}
	if p := plan.blocker; p != nil {
		return fmt.Errorf("nothing was changed, because this cannot be mended: %s; copy out what can be read", p)
	}
	c.fixer.Round(c.recordRepair)
	if c.errs.Err != nil {
		return c.errs.Err
	}
	return c.commit()
}

func (c *checker) applyFixes() {
	fixes := c.findings.plan.fixes
	c.findings.plan.fixes = nil
	// All steps are announced first, because a fix may change the paths that name
	// them.
	for _, f := range fixes {
		c.findings.announce(f.problem, f.action)
	}
	c.fixer.Round(func() {
		for _, f := range fixes {
			f.apply()
		}
		if slices.ContainsFunc(fixes, func(f fix) bool { return f.problem.Lost }) {
			c.fixer.MarkCatalogIncomplete()
			c.fixer.ResetUnmatchedCount()
			c.fixer.ResetRetainCursors()
			c.fixer.MarkHistoryRepaired()
		}
	})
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
		Volume: c.vol, State: c.draft.State, Write: c.writeDraft, Freed: slices.Collect(c.draft.Vacated.All()),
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
	if err := c.draft.WriteSegments(store); err != nil {
		return err
	}
	return cmp.Or(c.errs.Err, c.ctx.Err())
}
