package lsm

import "slices"

// maxReclaimCost is how many bytes Policy.LowSpace rewrites for each that it might
// free.
const maxReclaimCost = 32

// reclaim returns a job that may free space. It works from the bottom up, so that a
// stream of new commits cannot keep it from the levels that hold the garbage.
func (p *planner) reclaim() (Job, bool) {
	for _, r := range slices.Backward(p.v.runs[p.v.depth:]) {
		for i := range r {
			if one := r[i : i+1]; p.worthReclaiming(one) {
				if j, ok := p.purge(one); ok {
					return j, true
				}
			}
		}
	}
	// Level 0 is judged whole: its newest runs can go down only after the oldest.
	if p.v.depth == 0 || !p.worthReclaiming(slices.Concat(p.level0()...)) {
		return Job{}, false
	}
	return p.pushLevel0()
}

// worthReclaiming compares the space that pushing upper might free with the cost of
// that push. The records do not say which items upper hides, so the estimate is
// optimistic: each item replaces one of its own size, and each tombstone removes one
// of the largest average size in the segments beneath.
func (p *planner) worthReclaiming(upper []*Segment) bool {
	if p.Exhaustive {
		return true
	}
	level, keys, w := upper[0].Level, span(upper), sumUp(upper)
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
		return w.tombstones*maxReclaimCost >= w.items
	}
	win := float64(w.blocks) + float64(w.tombstones)*itemBlocks
	return win*maxReclaimCost >= float64(w.blocks+sumUp(p.v.level(level+1).overlapping(keys)).blocks)
}
