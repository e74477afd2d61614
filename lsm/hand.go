package lsm

import (
	"bytes"
	"slices"
	"sync"
)

// Bulk work makes short reads of neighbouring keys, a few for each file. Most
// of the cost of one is to open and position an iterator in every run, though
// few runs have anything in its range. So a store keeps those of recent reads.

const (
	// maxHands is how many places are kept.
	maxHands = 8
	// nearBytes is how long a prefix two keys share if they count as neighbours.
	nearBytes = 8
	// maxShort is the most items in a short scan. A merger's heap is quicker over more.
	maxShort = 64
)

// A hand is a finger in each run of a version. One reader has it at a time.
type hand struct {
	version *Version
	last    []byte // where its latest read began
	fingers []finger
}

// hands holds those that no reader has, the least recently used first.
type hands struct {
	mu   sync.Mutex
	idle []*hand
}

func shared(a, b []byte) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// take returns a hand for reading a version at a key, and whether it was near there already.
func (p *hands) take(v *Version, key []byte) (h *hand, near bool) {
	p.mu.Lock()
	pick, longest := 0, 0
	for i, idle := range p.idle {
		if n := shared(idle.last, key); n >= nearBytes && n >= longest {
			pick, longest = i, n
		}
	}
	if near = longest > 0; near || len(p.idle) == maxHands {
		h = p.idle[pick]
		p.idle = slices.Delete(p.idle, pick, pick+1)
	} else {
		h = &hand{}
	}
	p.mu.Unlock()
	if h.version != v {
		h.reset(v)
	}
	h.last = append(h.last[:0], key...)
	return h, near
}

func (p *hands) put(h *hand) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle) == maxHands {
		p.idle[0].close()
		p.idle = slices.Delete(p.idle, 0, 1)
	}
	p.idle = append(p.idle, h)
}

// close is for when no read is under way.
func (p *hands) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, h := range p.idle {
		h.close()
	}
	p.idle = nil
}

func (h *hand) close() {
	for i := range h.fingers {
		h.fingers[i].close()
	}
}

func (h *hand) reset(v *Version) {
	h.close()
	h.version, h.fingers = v, slices.Grow(h.fingers[:0], len(v.runs))[:len(v.runs)]
	for i, r := range v.runs {
		h.fingers[i].reset(r)
	}
}

// getNear is Get, if a recent read was near. Elsewhere the segments' filters are quicker.
func (s *Store) getNear(v *Version, key []byte) (val []byte, ok, answered bool) {
	h, near := s.hands.take(v, key)
	defer s.hands.put(h)
	if !near {
		return nil, false, false
	}
	var buf [MaxKey + 1]byte
	hi := append(append(buf[:0], key...), 0)
	for i := range h.fingers {
		switch f := &h.fingers[i]; {
		case f.reach(s, key, hi) != nil:
			h.reset(v)
			return nil, false, false
		case f.within(hi) && f.kind == kindLive:
			return append([]byte{}, f.val...), true, true
		case f.within(hi):
			return nil, false, true
		}
	}
	return nil, false, true
}

// scanShort begins a Scan. It returns the key from which a merger must go on, or nil if all is done.
func (s *Store) scanShort(v *Version, lo, hi []byte, fn func(key, val []byte) bool) (rest []byte) {
	h, _ := s.hands.take(v, lo)
	defer s.hands.put(h)
	for i := range h.fingers {
		if h.fingers[i].reach(s, lo, hi) != nil {
			h.reset(v)
			return lo
		}
	}
	for items := 1; ; items++ {
		f := h.first(hi)
		if f == nil || f.kind == kindLive && !fn(f.key, f.val) {
			return nil
		}
		h.last = append(h.last[:0], f.key...)
		if err := h.pass(s, h.last, hi); err != nil {
			h.reset(v)
		} else if items < maxShort {
			continue
		}
		return successor(bytes.Clone(h.last))
	}
}

// first returns the finger on the newest item with the lowest key below hi, or nil.
func (h *hand) first(hi []byte) (first *finger) {
	for i := range h.fingers {
		if f := &h.fingers[i]; f.within(hi) {
			first, hi = f, f.key
		}
	}
	return first
}

// pass moves on every finger that is on a key.
func (h *hand) pass(s *Store, key, hi []byte) error {
	for i := range h.fingers {
		if f := &h.fingers[i]; f.exact && bytes.Equal(f.key, key) {
			if err := f.step(); err != nil {
				return err
			}
			if err := f.extend(s, hi); err != nil {
				return err
			}
		}
	}
	return nil
}
