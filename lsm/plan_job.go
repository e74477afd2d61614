package lsm

import (
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// maxBeneath bounds the size of a job on the wire.
	maxBeneath = 1024
	// However small jobs must be, outputs are not cut below minOutputBlocks. Their
	// half-empty last blocks would take the very space that is short.
	minOutputBlocks = 64
)

// newJob starts a job whose inputs are given newest first.
func (p *planner) newJob(level int, inputs []*Segment) Job {
	j := Job{
		Inputs:       make([]Segment, len(inputs)),
		Level:        level,
		Order:        inputs[0].Order,
		segmentBytes: max(p.MaxJobBlocks/4, minOutputBlocks) * blockdev.PayloadSize,
	}
	for i, s := range inputs {
		j.Inputs[i] = *s
	}
	return j
}

// admit accepts a job unless it conflicts with a running one. Two jobs conflict if
// they share an input, or if both may write the same keys into a level from 1 down,
// whose segments must not overlap.
func (p *planner) admit(j Job) (Job, bool) {
	if slices.ContainsFunc(j.Inputs, func(s Segment) bool { return p.busy[s.ID] }) {
		return Job{}, false
	}
	for _, other := range p.running {
		if j.Level > 0 && other.Level == j.Level && other.span().overlaps(j.span()) {
			return Job{}, false
		}
	}
	return j, true
}

// push returns a job that merges upper into the next level. Upper is one segment, or
// the oldest runs of level 0. If too much lies under it, the job stops at a key and
// writes the rest of upper back at its old level.
func (p *planner) push(upper []*Segment) (Job, bool) {
	level, w := upper[0].Level+1, sumUp(upper)
	lower := p.v.level(level).overlapping(span(upper))
	var split []byte
	for i, s := range lower {
		w.blocks += s.blocks()
		if i > 0 && w.blocks > p.MaxJobBlocks {
			lower, split = lower[:i], s.First
			break
		}
	}
	j, ok := p.admit(p.newJob(level, slices.Concat(upper, []*Segment(lower))))
	if !ok {
		return Job{}, false
	}
	j.split, j.beneath = split, p.beneath(level, j.span())
	// Rewrite rather than move what has tombstones to lose, or is too large for later jobs.
	j.move = len(j.Inputs) == 1 && (w.tombstones == 0 || len(j.beneath) > 0) &&
		w.blocks <= max(p.MaxJobBlocks/2, 2*minOutputBlocks)
	return j, true
}

// beneath returns the ranges within keys that levels below level cover. Jobs
// that run meanwhile only move those items further down, so the answer holds.
func (p *planner) beneath(level int, keys keyRange) []keyRange {
	var ranges []keyRange
	for _, r := range p.v.runs[p.v.depth:] {
		if r[0].Level > level {
			for _, s := range r.overlapping(keys) {
				ranges = append(ranges, s.keys())
			}
		}
	}
	if ranges = union(ranges); len(ranges) <= maxBeneath {
		return ranges
	}
	var coarse []keyRange
	for group := range slices.Chunk(ranges, len(ranges)/maxBeneath+1) {
		coarse = append(coarse, group[0].cover(group[len(group)-1]))
	}
	return coarse
}
