package check

import (
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/leader"
	"github.com/scout-archive/scout/lsm"
)

// A stage orders the fixes. Each may rely on all that the earlier ones put right.
type stage uint8

const (
	stageCounters stage = iota
	stageManifest
	stageItems
	stageInodes
	stageCatalog
	stageCopies
	stageSpace
	stageExtents
	stageLeaks
	stageLinks
	stageStrayLinks
	stageContents
	stageSuspects
	stagePlaces
	stageCounts
	stageIndexes
	stageDeletions
	// These follow the others, any of which may move, make or drop an inode.
	stageNamespaces
	stageTags
	stageUse
	// Any fix that changes an inode may change its traits.
	stageTraits
)

const (
	// maxFixes bounds the memory of a round. The next round finds the rest again.
	maxFixes = 1 << 18
	// maxRounds stops fixes that undo each other. Rounds that reach maxFixes do not count.
	maxRounds = 100
)

type fix struct {
	problem Problem
	action  string
	apply   func()
}

// A plan holds the fixes of the earliest stage that the round has found.
type plan struct {
	stage stage
	fixes []fix
	// blocker is the first problem that has no fix.
	blocker *Problem
	// adopted holds the inodes that this round has moved to lost+found, and
	// rebuilt the files with a new inode that are still to go there.
	adopted, rebuilt map[format.Ino]bool
	number           uint64 // the next of the repair's batch
}

// fault reports a problem, and proposes its fix.
func (c *checker) fault(s stage, p Problem, action string, apply func()) {
	c.found(p)
	c.propose(s, p, action, apply)
}

// faultInode is fault for a fix that changes only the problem's inode.
func (c *checker) faultInode(s stage, p Problem, action string, change func(*format.Inode)) {
	c.fault(s, p, action, func() { c.update(p.Ino, change) })
}

func (c *checker) propose(s stage, p Problem, action string, apply func()) {
	plan := &c.plan
	if len(plan.fixes) == 0 || s < plan.stage {
		plan.stage, plan.fixes = s, nil
	}
	if c.opts.Repair && s == plan.stage && len(plan.fixes) < maxFixes {
		plan.fixes = append(plan.fixes, fix{p, action, apply})
	}
}

func (c *checker) beyondRepair(p Problem) {
	c.found(p)
	if c.plan.blocker == nil {
		c.plan.blocker = &p
	}
}

func (c *checker) repair() error {
	c.plan.rebuilt = map[format.Ino]bool{}
	for left := maxRounds; len(c.plan.fixes) > 0 && c.plan.blocker == nil; {
		if len(c.plan.fixes) < maxFixes {
			left--
		}
		if left == 0 {
			c.plan.blocker = &c.plan.fixes[0].problem
			break
		}
		c.applyFixes()
		c.round++
		c.checkDraft()
		if c.err != nil {
			return c.err
		}
	}
	if p := c.plan.blocker; p != nil {
		return fmt.Errorf("nothing was changed, because this cannot be mended: %s; copy out what can be read", p)
	}
	return c.commit()
}

func (c *checker) applyFixes() {
	fixes := c.plan.fixes
	c.plan.fixes, c.plan.adopted, c.edits = nil, map[format.Ino]bool{}, edits{}
	// Paths are told before any fix changes them.
	for _, f := range fixes {
		c.announce(f.problem, f.action)
	}
	for _, f := range fixes {
		f.apply()
	}
	if slices.ContainsFunc(fixes, func(f fix) bool { return f.problem.Lost }) {
		c.doubtCatalog()
		c.doubtCount()
	}
	c.saveEdits()
}

// commit is the only step that writes to the volume. A power cut during it
// leaves the volume as it was, but for some restored copies, or wholly repaired.
func (c *checker) commit() error {
	// These come before the claim, which cannot be made while another is unreadable.
	for _, r := range c.restores {
		if err := r.dev.WriteAt(r.block, r.at); err != nil {
			return fmt.Errorf("restore block %d: %w", r.at, err)
		}
		if err := r.dev.Flush(); err != nil {
			return err
		}
	}
	err := leader.Amend(c.ctx, leader.Amendment{
		Volume: c.vol, State: c.state, Write: c.writeDraft, Vacated: slices.Collect(c.vacated.All()),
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
	for _, seg := range c.rebuildable {
		if _, err := store.Repair(seg); err != nil {
			return err
		}
	}
	for draft := range c.state.Version().Segments() {
		if !isScratch(draft) {
			continue
		}
		items, lost, err := c.store.Salvage(draft)
		if err == nil && len(lost) > 0 {
			err = errors.New("the temporary file is damaged; set TMPDIR to another folder")
		}
		if err != nil {
			return err
		}
		seg, err := store.Write(items, freeSpace{c})
		if err != nil {
			return err
		}
		seg.Level, seg.Order = draft.Level, draft.Order
		c.state.DeleteSegment(draft.ID)
		c.state.PutSegment(seg)
	}
	return c.ctx.Err()
}

// freeSpace is the lsm.Space of the volume itself.
type freeSpace struct{ c *checker }

func (s freeSpace) NewID() (lsm.SegmentID, error) { return lsm.SegmentID(s.c.newNumber()), nil }

func (s freeSpace) Free(extents []blockdev.Extent) { s.c.state.Free[format.Meta].AddAll(extents) }

func (s freeSpace) Alloc(blocks uint64) ([]blockdev.Extent, error) {
	free := &s.c.state.Free[format.Meta]
	before := free.Blocks()
	extents := free.Take(blocks, lsm.MaxExtents, blocks/lsm.MaxExtents+1)
	if before-free.Blocks() < blocks {
		s.Free(extents)
		return nil, errors.New("the metadata region has no room for the repair; grow the volume first")
	}
	return extents, nil
}
