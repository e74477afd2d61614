package leader

import (
	"cmp"
	"slices"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/volume/format"
)

// claimLog gives the term a log, if it finds a run that is long enough. The next commit block names it.
func (t *treeSpace) claimLog() error {
	// The short runs of a failed try stay claimed. Try after try, they would use up the reserve for deletions.
	if t.writable.Blocks() < format.MaxLogBlocks || t.state.Free[format.Meta].LongBlocks(1) > 0 {
		if grew, err := t.growClaim(format.MaxLogBlocks); err != nil || !grew {
			return err
		}
	}
	run := slices.MaxFunc(slices.Collect(t.writable.All()), func(a, b blockdev.Extent) int { return cmp.Compare(a.Count, b.Count) })
	if run.Count < minLogBlocks {
		return nil
	}
	t.log = blockdev.Extent{Start: run.Start, Count: min(run.Count, format.MaxLogBlocks)}
	t.writable.Remove(t.log)
	t.state.Commit.Log = t.log
	return nil
}

// claimAtLeast tries to have so many blocks writable.
func (t *treeSpace) claimAtLeast(blocks uint64) error {
	if t.writable.Blocks() >= blocks {
		return nil
	}
	_, err := t.growClaim(2 * foldBlocks)
	return err
}

// takeForSegment takes writable blocks out of tree space. They stay in the claim.
func (t *treeSpace) takeForSegment(blocks uint64) []blockdev.Extent {
	extents := t.writable.Take(blocks, foldBlocks, blocks)
	t.state.TreeSpace.RemoveAll(extents)
	return extents
}

// takeBack returns the claimed part of a freed extent to tree space, and gives the rest to its caller. While
// the claim names them, those blocks must not become a member's: a successor would take them from its pool.
func (t *treeSpace) takeBack(e blockdev.Extent) (rest []blockdev.Extent) {
	claimed := t.claimed.Within(e)
	t.state.TreeSpace.AddAll(claimed)
	t.returning = append(t.returning, claimed...)
	return t.claimed.Missing(e)
}
