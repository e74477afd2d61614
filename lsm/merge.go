package lsm

import "bytes"

// merger yields the newest item for each key in [lo, hi), tombstones included.
type merger struct {
	store      *Store
	lo, hi     []byte
	compacting bool // bypass the caches, and step over bad blocks

	heap []*mergeCursor // by key, then rank
	key  []byte         // a copy of the key being stepped past
	buf  [maxKeyLen]byte

	// damage has every damaged range that starts at or below the current key,
	// because a cursor reports a range before it moves into or past it.
	damage []damage
}

// start moves to the first item. The merger needs closing even if start fails.
func (m *merger) start(runs []run) error {
	cursors := make([]mergeCursor, len(runs))
	m.heap = make([]*mergeCursor, 0, len(runs))
	for rank, r := range runs {
		cursors[rank].run, cursors[rank].rank = r, rank
		if err := m.open(&cursors[rank]); err != nil {
			return err
		}
	}
	m.heapify()
	return nil
}

// join adds a run that has no key below the current one.
func (m *merger) join(r run, rank int) error {
	err := m.open(&mergeCursor{run: r, rank: rank})
	m.heapify()
	return err
}

// open moves a new cursor to its first item, and puts it at the end of the heap if it has one.
func (m *merger) open(c *mergeCursor) error {
	c.m = m
	if err := c.nextSegment(); err != nil {
		c.close()
		return err
	}
	if c.key != nil {
		m.heap = append(m.heap, c)
	}
	return nil
}

func (m *merger) heapify() {
	for i := len(m.heap)/2 - 1; i >= 0; i-- {
		m.siftDown(i)
	}
}

// top returns the cursor that holds the current item, or nil at the end.
func (m *merger) top() *mergeCursor {
	if len(m.heap) == 0 {
		return nil
	}
	return m.heap[0]
}

// next moves every cursor past the current key.
func (m *merger) next() error {
	m.key = append(m.buf[:0], m.heap[0].key...)
	for c := m.top(); c != nil && bytes.Equal(c.key, m.key); c = m.top() {
		if err := c.next(); err != nil {
			return err
		}
		last := len(m.heap) - 1
		if c.key == nil {
			m.heap[0], m.heap = m.heap[last], m.heap[:last]
		}
		m.siftDown(0)
	}
	return nil
}

// siftDown restores the heap below i. It is written out because container/heap
// would put two interface calls on the path of every item.
func (m *merger) siftDown(i int) {
	h := m.heap
	for child := 2*i + 1; child < len(h); i, child = child, 2*child+1 {
		if child+1 < len(h) && h[child+1].precedes(h[child]) {
			child++
		}
		if !h[child].precedes(h[i]) {
			return
		}
		h[i], h[child] = h[child], h[i]
	}
}

func (c *mergeCursor) precedes(other *mergeCursor) bool {
	order := bytes.Compare(c.key, other.key)
	return order < 0 || order == 0 && c.rank < other.rank
}

func (m *merger) close() {
	for _, c := range m.heap {
		c.close()
	}
}
