package lsm

import (
	"slices"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// maxLower bounds the inputs that a push takes from the level below.
	maxLower = 256
	// However small jobs must be, outputs are not cut below minOutputBlocks. Their
	// half-empty last blocks would take the very space that is short.
	minOutputBlocks = 64
)

// newJob starts a job whose inputs are given newest first.
func (p *planning) newJob(level int, inputs []*Segment) Job {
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
func (p *planning) admit(j Job) (Job, bool) {
	if slices.ContainsFunc(j.Inputs, func(s Segment) bool { return p.busy(&s) }) {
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
func (p *planning) push(upper ...*Segment) (Job, bool) {
	if p.anyBusy(upper) {
		return Job{}, false
	}
	level, keys, w := upper[0].Level+1, span(upper), sumUp(upper...)
	inputs := slices.Clip(upper)
	var split []byte
	for n := 0; ; n++ {
		next := p.overlapping(p.v.level(level), keys, 1)
		if len(next) == 0 {
			break
		}
		s := next[0]
		w.Blocks += s.blocks()
		if n > 0 && w.Blocks > p.MaxJobBlocks || n == maxLower {
			split = s.First
			break
		}
		inputs, keys.first = append(inputs, s), successor(s.Last)
	}
	j, ok := p.admit(p.newJob(level, inputs))
	if !ok {
		return Job{}, false
	}
	j.split, j.bottom = split, !p.anyBeneath(level, j.span())
	// Rewrite rather than move what has tombstones to lose, or is too large for later jobs.
	j.move = len(j.Inputs) == 1 && (w.Tombstones == 0 || !j.bottom) &&
		w.Blocks <= max(p.MaxJobBlocks/2, 2*minOutputBlocks)
	return j, true
}
