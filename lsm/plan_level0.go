package lsm

// Every run of level 0 spans nearly all keys, so pushing any of them may rewrite
// all of level 1. Runs are therefore merged with their neighbours, like the
// digits of a counter, until together they are half as large as level 1.

// maxRuns bounds the runs in a job, each of which needs a read window.
const maxRuns = 128

func (p *planning) level0() []run { return p.v.runs[:p.v.depth] }

// idleDepth counts the runs that no job is dealing with.
func (p *planning) idleDepth() (n int) {
	for _, r := range p.level0() {
		if !p.anyBusy(r.segments) {
			n++
		}
	}
	return n
}

// pushFullLevel0 pushes level 0 once it is large enough to be worth a rewrite of level
// 1, and level 1 is back within its limit after the previous push.
func (p *planning) pushFullLevel0() (Job, bool) {
	threshold := max(p.v.totals[1].Blocks, blocksFor(p.BaseBytes)) / 2
	if p.v.totals[0].Blocks < threshold || p.fullness(1) > 1 {
		return Job{}, false
	}
	return p.pushLevel0()
}

// pushUnmergeable pushes a level 0 that is deep, and whose runs are too large to merge.
func (p *planning) pushUnmergeable() (Job, bool) {
	if p.idleDepth() < p.Level0Trigger {
		return Job{}, false
	}
	return p.pushLevel0()
}

func (p *planning) pushLevel0Tombstones() (Job, bool) {
	// Tombstones often lie in the same level as the items that they hide, one
	// for one, so judge each run rather than the sum. The floor keeps a stream
	// of small commits from rewriting level 1 each time.
	const minTombstones = 1024
	for _, r := range p.level0() {
		if w := sumUp(r.segments...); w.Tombstones >= minTombstones && worthPurging(w, p.v.totals[1]) {
			return p.pushLevel0()
		}
	}
	return Job{}, false
}

// pushLevel0 pushes as many of the oldest runs as fit in a job.
func (p *planning) pushLevel0() (Job, bool) {
	runs := p.level0()
	if len(runs) == 0 || p.anyBusy(runs[len(runs)-1].segments) {
		return Job{}, false
	}
	room := p.level0Room()
	start := len(runs)
	for ; start > 0 && len(runs)-start < maxRuns && !p.anyBusy(runs[start-1].segments); start-- {
		blocks := sumUp(runs[start-1].segments...).Blocks
		if blocks > room {
			break
		}
		room -= blocks
	}
	if start < len(runs) {
		return p.push(segmentsOf(runs[start:])...)
	}
	// Not even the oldest run fits. Nothing in level 0 is older than its pieces.
	oldest, n := runs[len(runs)-1].segments, 1
	for n < len(oldest) && sumUp(oldest[:n+1]...).Blocks <= room {
		n++
	}
	return p.push(oldest[:n]...)
}

// level0Room returns how much of a job level 0 may take. It leaves room for all
// of level 1, or else for half a job and at least any one segment of it.
func (p *planning) level0Room() uint64 {
	reserved := min(p.v.totals[1].Blocks, p.MaxJobBlocks/2)
	for _, s := range p.overlapping(p.v.level(1), allKeys, maxSampled) {
		reserved = max(reserved, s.blocks())
	}
	return p.MaxJobBlocks - min(reserved, p.MaxJobBlocks)
}

// mergeDeep is mergeTiers for when depth matters more than anything else.
func (p *planning) mergeDeep() (Job, bool) {
	if p.idleDepth() < 2*p.Level0Trigger {
		return Job{}, false
	}
	return p.mergeTiers()
}

// mergeTiers merges the newest neighbours that are alike in size, or failing
// that, the newest neighbours.
func (p *planning) mergeTiers() (Job, bool) {
	if p.idleDepth() < p.Level0Trigger {
		return Job{}, false
	}
	for _, alike := range []bool{true, false} {
		for start := range p.level0() {
			if end := p.tierEnd(start, alike); end-start >= 2 {
				j := p.newJob(0, segmentsOf(p.v.runs[start:end]))
				j.bottom = end == len(p.v.runs)
				return j, true
			}
		}
	}
	return Job{}, false
}

// tierEnd returns the end of the runs to merge with the one at start. An older
// run is alike if it is at most twice the size of the newer ones together.
func (p *planning) tierEnd(start int, alike bool) int {
	// A larger run would have to be pushed in pieces.
	limit := max(p.MaxJobBlocks/2, 2)
	var blocks, sum uint64
	end := start
	for ; end < p.v.depth && end-start < maxRuns && !p.anyBusy(p.v.runs[end].segments); end++ {
		// Sizes leave parity out: it doubles the smallest runs, and so would make all seem alike.
		var size uint64
		for _, s := range p.v.runs[end].segments {
			blocks, size = blocks+s.blocks(), size+blocksFor(s.Size)
		}
		if blocks > limit || size > 2*sum && (alike && end > start || end > start+1) {
			break
		}
		sum += size
	}
	return end
}
