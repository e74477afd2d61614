package check

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/btree"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check/draft"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

var errNodeLost = errors.New("tree node lost")

// A treeCheck verifies the leader's tree, and loads it into the draft.
type treeCheck struct {
	ctx      context.Context
	vol      *volume.Volume
	errs     *draft.FirstError
	draft    *draft.Draft
	findings *findings
}

// readLog returns the last commit that follows from a commit block, and the items that are in no segment.
func (c *treeCheck) readLog(base format.Commit) (format.Commit, []lsm.Item) {
	if err := c.vol.Super.Features.Require(format.FeatureCommitLog); err != nil && base.Log.Count > 0 {
		c.findings.beyondRepair(atVolume("the last commit has a log, but %v", err))
	}
	last, logged, err := c.vol.ReadLog(base)
	if errors.Is(err, volume.ErrLogGap) {
		p := atBlock(base.Log.Start, "the log has lost commit %d; its changes and all later ones are undone", last.Number+1).lost()
		c.findings.found(p)
		c.findings.announce(p, "keep the commits before it")
	} else {
		c.errs.Failed(err)
	}
	items, err := logged.Items()
	c.errs.Failed(err)
	return last, items
}

// loadTree verifies both copies of every node. It leaves c.state nil if the tree cannot be read.
func (c *treeCheck) loadTree(commit format.Commit) {
	tree := btree.NewReader(draft.MarkingDevice{Device: c.vol.Meta}, c.vol.ID, 1024)
	err := tree.Walk(commit.Root, func(ref btree.Ref) error { return c.checkNode(tree, ref) })
	if errors.Is(err, errNodeLost) || c.errs.Failed(err) {
		return
	}
	state, err := volume.Load(tree, commit)
	if err == nil {
		state.IndexAgrees() // It decodes every record. The verdict is manifestCheck's.
		err = state.Err()
	}
	if c.errs.StopIfUnread(err) {
		return
	}
	if err != nil {
		c.findings.beyondRepair(atBlock(commit.Root.At, "%v", err))
		return
	}
	c.draft.State = state
	c.checkLayout()
	c.checkRegions()
}

func (c *treeCheck) checkLayout() {
	switch indexed, allowed := c.draft.State.Indexed(), c.vol.Super.Features.Has(format.FeatureIndexedTree); {
	case indexed && !allowed:
		c.findings.beyondRepair(atVolume("the leader's tree is indexed, but %v", format.FeatureError{Missing: format.FeatureIndexedTree}))
	case allowed && !indexed:
		p := atVolume("the leader's tree is left from an interrupted upgrade; run scoutctl upgrade again")
		p.Note = true
		c.findings.found(p)
	}
}

func (c *treeCheck) checkNode(tree *btree.Reader, ref btree.Ref) error {
	for _, at := range []blockdev.BlockNo{ref.At, ref.Copy} {
		block := blockdev.Extent{Start: at, Count: 1}
		if c.draft.Nodes.Contains(block) {
			c.findings.beyondRepair(atBlock(at, "the tree uses the block twice"))
		}
		c.draft.Nodes.Add(block)
	}
	switch first, second := tree.CheckCopies(ref); {
	case first != nil && second != nil && c.errs.StopIfUnread(first, second):
		return c.errs.Err
	case first != nil && second != nil:
		c.findings.beyondRepair(atBlock(ref.At, "tree block is bad in both copies, so nothing more can be checked: %v; %v", first, second).lost())
		return errNodeLost
	case first != nil:
		return c.restoreNode(ref.At, ref.Copy, first)
	case second != nil:
		return c.restoreNode(ref.Copy, ref.At, second)
	}
	return c.ctx.Err()
}

func (c *treeCheck) restoreNode(bad, good blockdev.BlockNo, cause error) error {
	block := blockdev.Buffer(1)
	if err := c.vol.Meta.ReadAt(block, good); err != nil {
		return err
	}
	c.findings.restore(atBlock(bad, "tree block is bad: %v", cause), fmt.Sprintf("restore it from block %d", good), restore{c.vol.Meta, bad, block})
	return nil
}

func (c *treeCheck) checkRegions() {
	s := c.draft.State
	for r := range format.Regions {
		for e := range s.Region[r].All() {
			if e.Start < format.HeaderBlocks || uint64(e.End()) > s.Commit.DeviceBlocks[r] {
				c.findings.beyondRepair(atBlock(e.Start, "the %s region covers the header, or runs past the end of its device", r))
			}
			if r == format.Meta && !c.vol.Split() && s.Region[format.Data].Overlaps(e) {
				c.findings.beyondRepair(atBlock(e.Start, "the metadata and data regions overlap"))
			}
		}
	}
}
