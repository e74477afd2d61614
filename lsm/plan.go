package lsm

import (
	"cmp"
	"math"
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

// Policy tunes Plan. Zero values choose the defaults.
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

// Plan returns the most useful job that can run alongside the running ones, if
// any is worth doing. Running jobs may finish, or be dropped, in any order.
func Plan(v *Version, running []Job, p Policy) (Job, bool) {
	pl := planner{Policy: p.withDefaults(), v: v, running: running, busy: map[SegmentID]bool{}}
	for _, j := range running {
		for _, s := range j.Inputs {
			pl.busy[s.ID] = true
		}
	}
	// The first step that finds a job wins. To push a segment is to merge it into the
	// next level down.
	steps := []func() (Job, bool){pl.pushFullLevel0, pl.mergeDeep, pl.pushOverfull, pl.mergeTiers, pl.pushUnmergeable, pl.pushTombstones}
	if p.LowSpace || p.Exhaustive {
		steps = []func() (Job, bool){pl.mergeDeep, pl.reclaim, pl.mergeTiers, pl.pushUnmergeable}
	}
	for _, step := range steps {
		if j, ok := step(); ok {
			return j, true
		}
	}
	return Job{}, false
}

type planner struct {
	Policy

	v       *Version
	running []Job
	busy    map[SegmentID]bool // inputs of running jobs
}

func (p *planner) anyBusy(segments []*Segment) bool {
	return slices.ContainsFunc(segments, func(s *Segment) bool { return p.busy[s.ID] })
}

// fullness returns the size of a level as a share of its limit. What running
// jobs are moving out of it does not count.
func (p *planner) fullness(level int) float64 {
	blocks := float64(sumUp(p.v.level(level)).blocks)
	for _, j := range p.running {
		if j.Level == level+1 && j.Inputs[0].Level == level {
			blocks -= float64(j.Inputs[0].blocks())
		}
	}
	limit := float64(p.BaseBytes) * math.Pow(float64(p.Ratio), float64(level-1))
	return blocks * blockdev.BlockSize / limit
}

// pushOverfull moves a segment out of the level that is furthest over its limit.
func (p *planner) pushOverfull() (best Job, found bool) {
	worst := 1.0
	for _, r := range p.v.runs[p.v.depth:] {
		level := r[0].Level
		if fullness := p.fullness(level); fullness > worst && level < lastLevel {
			if j, ok := p.pushCheapest(r); ok {
				best, found, worst = j, true, fullness
			}
		}
	}
	return best, found
}

// pushCheapest pushes down the segment of a level that rewrites the least of
// the next level for its size.
func (p *planner) pushCheapest(r run) (Job, bool) {
	type candidate struct {
		index int
		cost  float64
	}
	below := p.v.level(r[0].Level + 1)
	candidates := make([]candidate, len(r))
	for i, s := range r {
		// The extra block puts large segments first among those that cost nothing.
		rewritten := sumUp(below.overlapping(s.keys())).blocks + 1
		candidates[i] = candidate{i, float64(rewritten) / float64(s.blocks())}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(a.cost, b.cost) })
	for _, c := range candidates {
		if j, ok := p.push(r[c.index : c.index+1]); ok {
			return j, true
		}
	}
	return Job{}, false
}

// worthPurging reports whether upper is mostly tombstones, and has enough of
// them to pay for rewriting lower. A scan has to step over each of them.
func worthPurging(upper, lower totals) bool {
	const minTombstones, maxRewrittenEach = 64, 32
	return upper.tombstones >= minTombstones && 2*upper.tombstones >= upper.items &&
		upper.tombstones*maxRewrittenEach >= lower.items
}

// pushTombstones sends tombstones on towards the items that they hide.
func (p *planner) pushTombstones() (Job, bool) {
	for _, r := range p.v.runs[p.v.depth:] {
		below := p.v.level(r[0].Level + 1)
		for i, s := range r {
			one := r[i : i+1]
			if s.tombstones == 0 || !worthPurging(sumUp(one), sumUp(below.overlapping(s.keys()))) {
				continue
			}
			if j, ok := p.purge(one); ok {
				return j, true
			}
		}
	}
	return p.pushLevel0Tombstones()
}

// purge returns a job that takes one segment a step towards hiding nothing and holding
// no tombstones: a push if anything lies beneath it, and otherwise a rewrite within
// its level.
func (p *planner) purge(one run) (Job, bool) {
	s := one[0]
	if len(p.beneath(s.Level, s.keys())) > 0 {
		return p.push(one)
	}
	// Tombstones in a damaged range stay for good: rewriting would never end.
	if s.tombstones == 0 || s.DamagedRanges > 0 {
		return Job{}, false
	}
	return p.admit(p.newJob(s.Level, one))
}
