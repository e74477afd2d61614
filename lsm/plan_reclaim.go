package lsm

import "slices"

// maxReclaimCost is how many bytes Policy.LowSpace rewrites for each that it might
// free.
const maxReclaimCost = 32

// reclaim returns a job that may free space. It works from the bottom up, so that a
// stream of new commits cannot keep it from the levels that hold the garbage.
func (p *planning) reclaim() (Job, bool) {
	for _, r := range slices.Backward(p.v.below(0)) {
		if len(p.v.below(r.level)) == 0 && p.v.totals[r.level].Tombstones == 0 {
			continue // The deepest level hides nothing.
		}
		sweep := &p.reclaimable[r.level]
		for range sweepStep {
			s := p.next(sweep, r.seek)
			if s == nil {
				break
			}
			if !p.worthReclaiming(s) {
				continue
			}
			if j, ok := p.purge(s); ok {
				return j, true
			}
		}
		p.searching = p.searching || sweep.left > 0
	}
	// Level 0 is judged whole: its newest runs can go down only after the oldest.
	if p.v.depth == 0 || !p.worthReclaiming(segmentsOf(p.level0())...) {
		return Job{}, false
	}
	return p.pushLevel0()
}

// worthReclaiming compares the space that pushing upper might free with the cost of
// that push. The records do not say which items upper hides, so the estimate is
// optimistic: each item replaces one of its own size, and each tombstone removes one
// of the largest average size in the segments beneath.
func (p *planning) worthReclaiming(upper ...*Segment) bool {
	if p.Exhaustive {
		return true
	}
	level, keys, w := upper[0].Level, span(upper), sumUp(upper...)
	if level > 0 && !p.anyBeneath(level, keys) {
		return w.Tombstones*maxReclaimCost >= w.Items
	}
	win := float64(w.Blocks)
	if w.Tombstones > 0 {
		win += float64(w.Tombstones) * p.largestItem(level, keys)
	}
	return win*maxReclaimCost >= float64(w.Blocks+p.rewritten(level, keys).Blocks)
}

// largestItem returns the largest average size of an item, in blocks, in the segments
// beneath a level and within keys. Where those are many, it goes by the first few and
// by the average of their level.
func (p *planning) largestItem(level int, keys keyRange) (blocks float64) {
	for _, r := range p.v.below(level) {
		sample := p.overlapping(r, keys, maxSampled)
		for _, s := range sample {
			blocks = max(blocks, float64(blocksFor(s.Size)-1)/float64(max(s.Items, 1)))
		}
		if len(sample) == maxSampled {
			all := p.v.totals[r.level]
			blocks = max(blocks, float64(all.Blocks)/float64(max(all.Items, 1)))
		}
	}
	return blocks
}
