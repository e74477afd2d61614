package lsm

import "slices"

// maxSqueezeCost is how many bytes Squeeze rewrites for each that it might win.
const maxSqueezeCost = 32

// squeeze works from the bottom up, so that a stream of new commits cannot keep
// it from the levels that hold the garbage.
func (p *planner) squeeze() (Job, bool) {
	for _, r := range slices.Backward(p.v.runs[p.v.depth:]) {
		for i := range r {
			if one := r[i : i+1]; p.worthSqueezing(one) {
				if j, ok := p.clear(one); ok {
					return j, true
				}
			}
		}
	}
	// Level 0 is judged whole: its newest runs can go down only after the oldest.
	if p.v.depth == 0 || !p.worthSqueezing(slices.Concat(p.level0()...)) {
		return Job{}, false
	}
	return p.pushLevel0()
}

// worthSqueezing compares what upper might win with the cost of its next step
// down. The records do not say what it hides, so the estimate is hopeful: each
// item replaces one like itself, and each tombstone one of the largest kind.
func (p *planner) worthSqueezing(upper []*Segment) bool {
	if p.Exhaust {
		return true
	}
	level, keys, w := upper[0].Level, span(upper), weigh(upper)
	itemBlocks, hides := 0.0, level == 0
	for _, r := range p.v.runs[p.v.depth:] {
		if r[0].Level <= level {
			continue
		}
		for _, s := range r.overlapping(keys) {
			itemBlocks, hides = max(itemBlocks, float64(blocksFor(s.Size)-1)/float64(max(s.Items, 1))), true
		}
	}
	if !hides {
		return w.tombstones*maxSqueezeCost >= w.items
	}
	win := float64(w.blocks) + float64(w.tombstones)*itemBlocks
	return win*maxSqueezeCost >= float64(w.blocks+weigh(p.v.level(level+1).overlapping(keys)).blocks)
}
