// Package check verifies a volume that no node has mounted, and repairs it.
//
// The header, the tree and the segments are verified block by block. Then one
// scan of the items checks each inode against its own items, sorts all extents
// to find each block's owners, and posts to a ledger every item that another
// item implies. Only where the ledger does not balance does a second scan look
// items up. So memory does not grow with the number of files.
//
// Every finding carries its fix. A repair applies the fixes to a draft of the
// volume, which lives in memory and in a temporary file, and checks the draft
// again until it is sound. The fixes of one round are all of one stage, so each
// can be small and can trust what earlier stages check. The device is written
// only at the end: the draft goes to free space, and one commit makes it current.
package check

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

// ErrInUse means that a node has the volume mounted.
var ErrInUse = errors.New("the volume is in use; stop all its nodes first")

// Options vary a check.
type Options struct {
	// Repair mends what is found. Without it, nothing is written to the volume.
	Repair bool
	// Report, if set, is told of each problem and note. With Repair it is also
	// told of each step, before anything is written.
	Report func(Problem)
	// AssumeIdle skips the test that no node is running. It is for tests whose
	// crashed nodes share a live process.
	AssumeIdle bool
}

// A checker is one run. Its state is the draft: changes to it stay in memory until commit.
type checker struct {
	ctx     context.Context
	vol     *volume.Volume
	opts    Options
	summary Summary
	err     error // the first failure to read or write, which ends the run

	state   *volume.State
	nodes   extent.Set // the blocks of the tree's live nodes
	vacated extent.Set // the blocks of the segments that the draft has replaced
	scratch *scratch
	store   *lsm.Store
	version *lsm.Version // the draft's items as the round began

	stored *lsm.Version // the items as nodes see them
	lost   []lsm.LostRange

	round int
	plan  plan
	edits edits
	// restores rewrite a bad copy of a block from the good one.
	restores []restore
	// rebuildable holds the segments whose bad blocks can all be had from parity.
	rebuildable []lsm.Segment
}

// Run checks a volume. An error means that the check or the repair could not be
// finished; what is wrong with the volume goes to Report and the Summary.
func Run(ctx context.Context, v *volume.Volume, o Options) (Summary, error) {
	if !o.AssumeIdle {
		if busy, err := v.InUse(); err != nil {
			return Summary{}, err
		} else if busy {
			return Summary{}, ErrInUse
		}
	}
	c := &checker{ctx: ctx, vol: v, opts: o, scratch: &scratch{Device: markingDevice{v.Meta}}}
	defer c.scratch.discard()
	c.store = lsm.NewStore(c.scratch, v.ID, lsm.Options{CacheBytes: 32 << 20})
	defer c.store.Close()

	c.checkBlocks()
	if c.state != nil && c.err == nil {
		c.checkDraft()
	}
	if c.err == nil && o.Repair && (c.summary.Problems > 0 || len(c.restores) > 0) {
		if err := c.repair(); err != nil {
			return c.summary, fmt.Errorf("repair: %w", err)
		}
		c.summary.Repaired = c.summary.Problems
	}
	return c.summary, c.err
}

// checkBlocks verifies all that has a checksum, and loads the state if it can.
func (c *checker) checkBlocks() {
	commit, err := c.vol.LastCommit()
	if c.failed(err) {
		return
	}
	c.checkHeader(commit)
	if c.err != nil {
		return
	}
	c.loadTree(commit)
	if c.state != nil {
		c.checkSegments()
	}
}

// checkDraft is one round: it checks all that a repair can change.
func (c *checker) checkDraft() {
	c.version = c.state.Version()
	c.checkManifest()
	space := c.newSpaceCheck()
	defer space.close()
	inodes, cross := c.newInodeCheck(space), c.newCrossCheck()
	tags, use := c.newTagCheck(), c.newUseCheck()
	c.scanAll(inodes.visit, cross.visit, tags.visit, use.visit)
	inodes.finish()
	use.finish()
	cross.checkRepoTotals()
	if c.err == nil && cross.ledger.startAudit() {
		c.scanAll(cross.visit)
		cross.finish()
	}
	if c.err == nil {
		space.finish()
	}
	c.countState()
}

func (c *checker) countState() {
	var total, free uint64
	for r := range format.Regions {
		total, free = total+c.state.Region[r].Blocks(), free+c.state.Free[r].Blocks()
		for _, m := range c.state.Members {
			free += m.Granted[r].Blocks()
		}
	}
	c.summary.UsedBlocks, c.summary.FreeBlocks = total-min(total, free), free
	c.summary.Segments, c.summary.Members = uint64(len(c.state.Segments)), uint64(len(c.state.Members))
}

// failed keeps the first error, and reports whether there has been one.
func (c *checker) failed(err error) bool {
	if c.err == nil {
		c.err = err
	}
	return c.err != nil
}
