package check

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/check/draft"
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
	// Data also reads all file data that has checksums, and compares it with them.
	Data bool
	// AssumeIdle skips the test that no node is running. It is for tests whose
	// crashed nodes share a live process.
	AssumeIdle bool
}

// A checker is one run. It makes the checks in order, and drives the rounds of a repair.
type checker struct {
	ctx context.Context
	vol *volume.Volume

	errs     *draft.FirstError
	draft    *draft.Draft
	findings *findings
	losses   *draft.Losses
	fixer    *draft.Fixer
}

func newChecker(ctx context.Context, v *volume.Volume, o Options) *checker {
	errs := &draft.FirstError{}
	d := draft.New(v, errs)
	lost := draft.NewLosses(d)
	return &checker{
		ctx: ctx, vol: v, errs: errs, draft: d, losses: lost,
		findings: &findings{opts: o, errs: errs, draft: d},
		fixer:    draft.NewFixer(d, lost),
	}
}

// Run checks a volume. An error means that the check or the repair could not be
// finished; what is wrong with the volume goes to Report and the Summary.
func Run(ctx context.Context, v *volume.Volume, o Options) (Summary, error) {
	if !o.AssumeIdle {
		busy, err := v.InUse()
		if err != nil {
			return Summary{}, err
		}
		if busy {
			return Summary{}, ErrInUse
		}
	}
	c := newChecker(ctx, v, o)
	defer c.draft.Close()

	c.checkBlocks()
	if c.draft.State != nil && c.errs.Err == nil {
		c.checkDraft()
	}
	summary := &c.findings.summary
	if c.errs.Err == nil && o.Repair && (summary.Problems > 0 || len(c.findings.plan.restores) > 0) {
		if err := c.repair(); err != nil {
			return *summary, fmt.Errorf("repair: %w", err)
		}
		summary.Repaired = summary.Problems
	}
	return *summary, c.errs.Err
}

// checkBlocks verifies all that has a checksum, and loads the state if it can.
func (c *checker) checkBlocks() {
	commit, err := c.vol.LastCommit()
	if c.errs.Failed(err) {
		return
	}
	header := headerCheck{vol: c.vol, errs: c.errs, findings: c.findings}
	header.checkHeader(commit)
	if c.errs.Err != nil {
		return
	}
	tree := treeCheck{ctx: c.ctx, vol: c.vol, errs: c.errs, draft: c.draft, findings: c.findings}
	commit, logged := tree.readLog(commit)
	if c.errs.Err != nil {
		return
	}
	tree.loadTree(commit)
	if c.draft.State != nil && len(logged) > 0 {
		c.draft.Add(logged, 0, c.draft.NextOrder())
	}
	if c.draft.State != nil {
		segments := segmentCheck{ctx: c.ctx, errs: c.errs, draft: c.draft, findings: c.findings, losses: c.losses}
		segments.checkSegments()
	}
}

// checkDraft is one round: it checks all that a repair can change.
func (c *checker) checkDraft() {
	c.draft.Version = c.draft.Manifest()
	counters := &counterCheck{draft: c.draft, findings: c.findings}
	manifest := manifestCheck{draft: c.draft, findings: c.findings, counters: counters}
	manifest.checkManifest()
	manifest.checkIndex()

	space := newSpaceCheck(c.errs, c.draft, c.findings, c.fixer, c.losses)
	defer space.close()
	inodes := newInodeCheck(c.draft, c.findings, c.fixer, c.losses, counters, space)
	if c.findings.opts.Data {
		inodes.data = &dataReader{dev: c.vol.Data, errs: c.errs}
	}
	cross := newCrossCheck(c.draft, c.findings, c.fixer)
	archive := newArchiveIndexCheck(c.draft, c.findings, &cross.sums)
	history := &historyCheck{draft: c.draft, findings: c.findings, sums: &cross.sums}
	tags := newTagCheck(c.draft, c.findings, c.fixer, counters)
	usage := newUsageCheck(c.draft, c.findings)
	retention := newRetentionCheck(c.draft, c.findings, c.fixer, counters)
	log := &auditCheck{draft: c.draft, findings: c.findings}
	tags.checkLimits()

	c.scanAll(inodes.visit, cross.visit, archive.visit, history.visit, tags.visit, usage.visit, log.visit, retention.visit)
	inodes.finish()
	usage.finish()
	log.finish()
	retention.finish()
	cross.checkRepoTotals()
	archive.checkTotals()
	if c.errs.Err == nil && cross.sums.startAudit() {
		c.scanAll(cross.visit, archive.visit, history.visit)
		archive.finishObject()
		cross.finish()
	}
	if c.errs.Err == nil {
		space.finish()
	}
	c.draft.TreeFailed()
	c.countState()
}

// countState fills in those totals of the summary that come from the leader's tree.
func (c *checker) countState() {
	var total, free uint64
	for r := range format.Regions {
		total, free = total+c.draft.State.Region[r].Blocks(), free+c.draft.State.Free[r].Blocks()
		for _, m := range c.draft.State.Members {
			free += m.Granted[r].Blocks()
		}
	}
	c.findings.summary.UsedBlocks, c.findings.summary.FreeBlocks = total-min(total, free), free
	c.findings.summary.Segments, c.findings.summary.Members = c.draft.State.Version().Totals().Segments, uint64(len(c.draft.State.Members))
}

// A visitor is shown items in order. The value is valid only during the call.
type visitor func(k format.Key, value []byte)

// scanAll shows every item of the draft to each visitor.
func (c *checker) scanAll(visitors ...visitor) {
	n := 0
	c.errs.Failed(c.draft.Store.Scan(c.draft.Version, nil, nil, func(key, value []byte) bool {
		k, err := format.ParseKey(key)
		if err != nil {
			key := bytes.Clone(key)
			c.findings.fault(stageItems, atVolume("item %x: %v", key, err), "drop it", func() { c.draft.Edit(lsm.Item{Key: key, Deleted: true}) })
			return true
		}
		for _, visit := range visitors {
			visit(k, value)
		}
		n++
		return n%1024 != 0 || !c.errs.Failed(c.ctx.Err())
	}))
}
