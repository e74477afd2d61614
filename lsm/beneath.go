package lsm

// A coverage tells a compaction whether older items may lie beneath its keys, which it
// asks in ascending order.
//
// Any Version will do that is no older than the job's plan. Until the job ends, no item
// within its span can get beneath its level, so a later Version only shows the same old
// items further down.
type coverage struct {
	runs []run
	// covered is the last answer. It holds for the keys below until, or for all if final is set.
	covered, final bool
	until          []byte
}

func newCoverage(j Job, v *Version) coverage {
	if j.bottom || j.Level == 0 || v == nil {
		return coverage{covered: !j.bottom, final: true}
	}
	return coverage{runs: v.below(j.Level)}
}

func (c *coverage) covers(key []byte) bool {
	if c.final || less(key, c.until) {
		return c.covered
	}
	c.covered, c.until = false, nil
	for _, r := range c.runs {
		switch s, err := r.seek(key); {
		case err != nil:
			// A record that cannot be read is not absent. It is always right to keep a tombstone.
			c.covered, c.final = true, true
			return true
		case s == nil:
		case !less(key, s.First):
			c.covered, c.until = true, successor(s.Last)
			return true
		case before(s.First, c.until):
			c.until = s.First
		}
	}
	c.final = c.until == nil
	return false
}

// A crossing counts the segments of the next level down that a compaction's keys pass.
// It only guides where outputs end, so it takes an error for the end of the level.
type crossing struct {
	run  run
	next *Segment // the first that no key has passed; nil at the end
}

func newCrossing(j Job, v *Version) (c crossing) {
	if j.Level > 0 && v != nil && len(v.below(j.Level)) > 0 {
		c.run = v.below(j.Level)[0]
		c.next, _ = c.run.seek(j.span().first)
	}
	return c
}

// advanceTo returns how many more segments now end below key, counting to maxCrossed+1 at most.
func (c *crossing) advanceTo(key []byte) (crossed int) {
	for ; c.next != nil && less(c.next.Last, key); crossed++ {
		from := key
		if crossed < maxCrossed {
			from = successor(c.next.Last)
		}
		c.next, _ = c.run.seek(from)
	}
	return crossed
}
