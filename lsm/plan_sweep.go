package lsm

// A level may have millions of segments, so no plan looks at all of them. It looks at
// the next few of a sweep, which goes round the level and stops when it has seen every
// segment since the last change that could alter the verdict.

const (
	// sweepStep is how many segments of a sweep one plan looks at.
	sweepStep = 16
	// maxSampled is how many segments beneath another are read to estimate a cost.
	maxSampled = 64
)

// A sweep is a place in a list of segments.
type sweep struct {
	from []byte // the next segment is the first that ends at or above it
	left uint64 // how many are still to be seen
}

// A situation is all that the verdicts of the sweeps depend on.
type situation struct {
	totals               [lastLevel]Totals // of the levels from 1 down
	running              SegmentID         // the sum of the inputs of the jobs in those levels
	lowSpace, exhaustive bool
}

// restartSweeps starts every sweep again, from where it is, if the situation has changed.
func (p *planning) restartSweeps() {
	now := situation{totals: [lastLevel]Totals(p.v.totals[1:]), lowSpace: p.LowSpace, exhaustive: p.Exhaustive}
	for _, j := range p.running {
		if j.Level > 0 {
			now.running += j.Inputs[0].ID
		}
	}
	if now == p.seen {
		return
	}
	p.seen = now
	for level, t := range p.v.totals {
		p.overfull[level].left = t.Segments
		p.purgeable[level].left = t.Purgeable
		p.reclaimable[level].left = t.Segments
	}
}

// next returns the next segment of a sweep, or nil if it has ended.
func (p *planning) next(s *sweep, seek func([]byte) (*Segment, error)) *Segment {
	if s.left == 0 {
		return nil
	}
	seg := p.found(seek(s.from))
	if seg == nil {
		seg = p.found(seek(nil))
	}
	if seg == nil {
		s.left = 0
		return nil
	}
	s.from = successor(seg.Last)
	s.left--
	return seg
}

// found keeps the first error of the index. The plan then goes on with wrong answers,
// and its result is thrown away.
func (p *planning) found(seg *Segment, err error) *Segment {
	if p.err == nil {
		p.err = err
	}
	return seg
}

// overlapping returns the first segments of a run that overlap keys, up to limit.
func (p *planning) overlapping(r run, keys keyRange, limit int) (segments []*Segment) {
	for from := keys.first; len(segments) < limit && !less(keys.last, from); {
		s := p.found(r.seek(from))
		if s == nil || less(keys.last, s.First) {
			break
		}
		segments = append(segments, s)
		from = successor(s.Last)
	}
	return segments
}

// rewritten sums up what a push of keys out of a level would rewrite in the next. Where that
// is too much to count, it gives the whole of the next level.
func (p *planning) rewritten(level int, keys keyRange) Totals {
	lower := p.overlapping(p.v.level(level+1), keys, maxSampled)
	if len(lower) == maxSampled {
		return p.v.totals[level+1]
	}
	return sumUp(lower...)
}

// anyBeneath reports whether a level deeper than the given one has a segment within keys.
// Jobs that run meanwhile only move items further down, so the answer holds.
func (p *planning) anyBeneath(level int, keys keyRange) bool {
	for _, r := range p.v.below(level) {
		if len(p.overlapping(r, keys, 1)) > 0 {
			return true
		}
	}
	return false
}
