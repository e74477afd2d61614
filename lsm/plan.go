package lsm

import (
	"cmp"
	"math"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

// Policy tunes a Planner. Zero values choose the defaults.
type Policy struct {
	// Level0Trigger is the depth at which level 0 is merged (8).
	Level0Trigger int
	// BaseBytes is the size limit of level 1 (16 MiB, and at most half a job).
	BaseBytes uint64
	// Ratio is how much larger each further level is (10).
	Ratio int
	// MaxJobBlocks bounds the inputs of a job (64 MiB), and each output to a
	// quarter of that or 256 KiB. The smallest job that makes progress has one
	// segment from each of two levels, and is planned even if it is over the bound.
	MaxJobBlocks uint64
	// LowSpace plans for reclaiming space: only the jobs that might free at least a
	// 32nd of what they rewrite, and those that keep level 0 shallow.
	LowSpace bool
	// Exhaustive plans jobs until no tombstone or hidden item is left, at any cost.
	Exhaustive bool
}

func (p Policy) withDefaults() Policy {
	p.Level0Trigger = max(cmp.Or(p.Level0Trigger, 8), 2)
	p.Ratio = max(cmp.Or(p.Ratio, 10), 2)
	p.MaxJobBlocks = min(cmp.Or(p.MaxJobBlocks, 64<<20/blockdev.BlockSize), math.MaxUint32)
	p.BaseBytes = min(cmp.Or(p.BaseBytes, 16<<20), p.MaxJobBlocks*blockdev.BlockSize/2)
	return p
}

// A Planner chooses compactions for one manifest. Each plan reads a bounded number of
// records, however many there are, and the Planner remembers where to go on. The zero
// Planner is ready for use. It is for one goroutine.
type Planner struct {
	seen                             situation
	overfull, purgeable, reclaimable [Levels]sweep
	searching                        bool
}

// Plan returns the most useful job that it finds which can run alongside the running
// ones. Running jobs may finish, or be dropped, in any order. Its only errors are those of
// the Version's index.
func (pl *Planner) Plan(v *Version, running []Job, policy Policy) (job Job, found bool, err error) {
	p := planning{Planner: pl, Policy: policy.withDefaults(), v: v, running: running}
	p.searching = false
	p.restartSweeps()
	// The first step that finds a job wins. To push a segment is to merge it into the
	// next level down.
	steps := []func() (Job, bool){p.pushFullLevel0, p.mergeDeep, p.pushOverfull, p.mergeTiers, p.pushUnmergeable, p.pushTombstones}
	if p.LowSpace || p.Exhaustive {
		steps = []func() (Job, bool){p.mergeDeep, p.reclaim, p.mergeTiers, p.pushUnmergeable}
	}
	for i := 0; i < len(steps) && !found; i++ {
		job, found = steps[i]()
	}
	if job.Level > 0 || p.err != nil {
		p.seen = situation{} // The job may be dropped, and must then be found again.
	}
	if p.err != nil {
		return Job{}, false, p.err
	}
	return job, found, nil
}

// Searching reports whether the last Plan left segments unseen that might free space under
// Policy.LowSpace or Policy.Exhaustive. If it found no job, the next may find one
// though nothing has changed.
func (pl *Planner) Searching() bool { return pl.searching }

// A planning is one call of Plan.
type planning struct {
	*Planner
	Policy

	v       *Version
	running []Job
	err     error // the first from the index
}

// busy reports whether a segment is an input of a running job.
func (p *planning) busy(s *Segment) bool {
	for _, j := range p.running {
		if j.Level != s.Level && j.Level != s.Level+1 {
			continue
		}
		for i := range j.Inputs {
			if j.Inputs[i].ID == s.ID {
				return true
			}
		}
	}
	return false
}

func (p *planning) anyBusy(segments []*Segment) bool { return slices.ContainsFunc(segments, p.busy) }

// fullness returns the size of a level as a share of its limit. What running
// jobs are moving out of it does not count.
func (p *planning) fullness(level int) float64 {
	blocks := float64(p.v.totals[level].Blocks)
	for _, j := range p.running {
		if j.Level == level+1 && j.Inputs[0].Level == level {
			blocks -= float64(j.Inputs[0].blocks())
		}
	}
	limit := float64(p.BaseBytes)
	for range level - 1 {
		limit *= float64(p.Ratio)
	}
	return blocks * blockdev.BlockSize / limit
}

// pushOverfull moves a segment out of the level that is furthest over its limit, or
// failing that, out of the next furthest.
func (p *planning) pushOverfull() (Job, bool) {
	var overfull []run
	for _, r := range p.v.below(0) {
		if r.level < lastLevel && p.fullness(r.level) > 1 {
			overfull = append(overfull, r)
		}
	}
	slices.SortStableFunc(overfull, func(a, b run) int { return cmp.Compare(p.fullness(b.level), p.fullness(a.level)) })
	for _, r := range overfull {
		if j, ok := p.pushCheapest(r); ok {
			return j, true
		}
	}
	return Job{}, false
}

// pushCheapest pushes down the one of a level's next few segments that rewrites the least
// of the level below for its size.
func (p *planning) pushCheapest(r run) (Job, bool) {
	type candidate struct {
		segment *Segment
		cost    float64
	}
	var candidates []candidate
	for range sweepStep {
		s := p.next(&p.overfull[r.level], r.seek)
		if s == nil {
			break
		}
		// The extra block puts large segments first among those that cost nothing.
		rewritten := p.rewritten(r.level, s.keys()).Blocks + 1
		candidates = append(candidates, candidate{s, float64(rewritten) / float64(s.blocks())})
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.cost, b.cost) })
	for _, c := range candidates {
		if j, ok := p.push(c.segment); ok {
			return j, true
		}
	}
	return Job{}, false
}

// worthPurging reports whether upper is mostly tombstones, and has enough of
// them to pay for rewriting lower. A scan has to step over each of them.
func worthPurging(upper, lower Totals) bool {
	const maxRewrittenEach = 32
	return mostlyTombstones(upper.Tombstones, upper.Items) && upper.Tombstones*maxRewrittenEach >= lower.Items
}

// pushTombstones sends tombstones on towards the items that they hide.
func (p *planning) pushTombstones() (Job, bool) {
	for _, r := range p.v.below(0) {
		for range sweepStep {
			s := p.next(&p.purgeable[r.level], r.seekPurgeable)
			if s == nil {
				break
			}
			if !worthPurging(sumUp(s), p.rewritten(r.level, s.keys())) {
				continue
			}
			if j, ok := p.purge(s); ok {
				return j, true
			}
		}
	}
	return p.pushLevel0Tombstones()
}

// purge returns a job that takes one segment a step towards hiding nothing and holding
// no tombstones: a push if anything lies beneath it, and otherwise a rewrite within
// its level.
func (p *planning) purge(s *Segment) (Job, bool) {
	if p.anyBeneath(s.Level, s.keys()) {
		return p.push(s)
	}
	// Tombstones in a damaged range stay for good: rewriting would never end.
	if s.tombstones == 0 || s.DamagedRanges > 0 {
		return Job{}, false
	}
	j := p.newJob(s.Level, []*Segment{s})
	j.bottom = true
	return p.admit(j)
}
