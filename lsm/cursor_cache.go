package lsm

import (
	"bytes"
	"slices"
	"sync"
)

// Bulk work makes short reads of neighbouring keys, a few for each file. Most
// of the cost of one is to open and position an iterator in every run, though
// few runs have anything in its range. So a store keeps the iterators of recent
// reads, and a read near one of them goes on from where that one stopped.

const (
	// maxCachedCursors is how many idle cursors a store keeps.
	maxCachedCursors = 8
	// nearBytes is how long a prefix two keys share if they count as neighbours.
	nearBytes = 8
	// maxShort is the most items in a short scan. A merger's heap is quicker over more.
	maxShort = 64
)

// A cachedCursor is a runCursor for each run of a version. One reader uses it at a
// time.
type cachedCursor struct {
	version *Version
	last    []byte // where its latest read began
	runs    []runCursor
}

// A cursorCache holds the cursors that no reader is using, the least recently used
// first.
type cursorCache struct {
	mu   sync.Mutex
	idle []*cachedCursor
}

func commonPrefixLen(a, b []byte) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// take returns a cursor for reading a version at a key, and whether its last read was
// near that key. The caller gives it back with put.
func (cc *cursorCache) take(v *Version, key []byte) (c *cachedCursor, near bool) {
	cc.mu.Lock()
	pick, longest := 0, 0
	for i, idle := range cc.idle {
		if n := commonPrefixLen(idle.last, key); n >= nearBytes && n >= longest {
			pick, longest = i, n
		}
	}
	if near = longest > 0; near || len(cc.idle) == maxCachedCursors {
		c = cc.idle[pick]
		cc.idle = slices.Delete(cc.idle, pick, pick+1)
	} else {
		c = &cachedCursor{}
	}
	cc.mu.Unlock()
	if c.version != v {
		c.reset(v)
	}
	c.last = append(c.last[:0], key...)
	return c, near
}

func (cc *cursorCache) put(c *cachedCursor) {
	cc.mu.Lock()
	defer cc.mu.Unlock()
	if len(cc.idle) == maxCachedCursors {
		cc.idle[0].close()
		cc.idle = slices.Delete(cc.idle, 0, 1)
	}
	cc.idle = append(cc.idle, c)
}

// close closes the idle cursors. It is called only when no read is under way.
func (cc *cursorCache) close() {
	cc.mu.Lock()
	defer cc.mu.Unlock()
	for _, c := range cc.idle {
		c.close()
	}
	cc.idle = nil
}

func (c *cachedCursor) close() {
	for i := range c.runs {
		c.runs[i].close()
	}
}

func (c *cachedCursor) reset(v *Version) {
	c.close()
	c.version, c.runs = v, slices.Grow(c.runs[:0], len(v.runs))[:len(v.runs)]
	for i, r := range v.runs {
		c.runs[i].reset(r)
	}
}

// getNear answers a Get from a cached cursor, if a recent read was near the key.
// Otherwise it does not answer, because the segments' Bloom filters are quicker than a
// seek in every run.
func (s *Store) getNear(v *Version, key []byte) (val []byte, ok, answered bool) {
	c, near := s.cursors.take(v, key)
	defer s.cursors.put(c)
	if !near {
		return nil, false, false
	}
	var buf [maxKeyLen + 1]byte
	hi := append(append(buf[:0], key...), 0)
	for i := range c.runs {
		switch rc := &c.runs[i]; {
		case rc.advanceTo(s, key, hi) != nil:
			c.reset(v)
			return nil, false, false
		case rc.within(hi) && rc.kind == kindLive:
			return append([]byte{}, rc.val...), true, true
		case rc.within(hi):
			return nil, false, true
		}
	}
	return nil, false, true
}

// scanShort begins a Scan. It returns the key from which a merger must go on, or nil if all is done.
func (s *Store) scanShort(v *Version, lo, hi []byte, fn func(key, val []byte) bool) (rest []byte) {
	c, _ := s.cursors.take(v, lo)
	defer s.cursors.put(c)
	for i := range c.runs {
		if c.runs[i].advanceTo(s, lo, hi) != nil {
			c.reset(v)
			return lo
		}
	}
	for items := 1; ; items++ {
		rc := c.first(hi)
		if rc == nil || rc.kind == kindLive && !fn(rc.key, rc.val) {
			return nil
		}
		c.last = append(c.last[:0], rc.key...)
		if err := c.stepPast(s, c.last, hi); err != nil {
			c.reset(v)
		} else if items < maxShort {
			continue
		}
		return successor(bytes.Clone(c.last))
	}
}

// first returns the run cursor that is on the newest item with the lowest key below
// hi, or nil.
func (c *cachedCursor) first(hi []byte) (first *runCursor) {
	for i := range c.runs {
		if rc := &c.runs[i]; rc.within(hi) {
			first, hi = rc, rc.key
		}
	}
	return first
}

// stepPast advances every run cursor that is on key.
func (c *cachedCursor) stepPast(s *Store, key, hi []byte) error {
	for i := range c.runs {
		if rc := &c.runs[i]; rc.onItem && bytes.Equal(rc.key, key) {
			if err := rc.step(); err != nil {
				return err
			}
			if err := rc.extend(s, hi); err != nil {
				return err
			}
		}
	}
	return nil
}
