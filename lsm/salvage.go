package lsm

import "bytes"

// A LostRange is a range of keys, both ends included, whose items in one segment are
// gone.
type LostRange struct{ First, Last []byte }

// Salvage returns all that can still be read of a segment, tombstones included,
// and the ranges that it has lost or records as damaged. It is for offline
// repair: the items in those ranges may be out of date.
func (s *Store) Salvage(seg Segment) (items []Item, lost []LostRange, err error) {
	m := &merger{store: s, lo: allKeys.first, compacting: true}
	defer m.close()
	for err = m.start([]run{{segments: []*Segment{&seg}}}); err == nil && m.top() != nil; err = m.next() {
		c := m.top()
		items = append(items, Item{Key: bytes.Clone(c.key), Value: bytes.Clone(c.val), Deleted: c.kind == kindTombstone})
	}
	if err != nil {
		return nil, nil, err
	}
	for _, d := range m.damage {
		lost = append(lost, LostRange{bytes.Clone(d.first), bytes.Clone(d.last)})
	}
	return items, lost, nil
}
