package lock

import "slices"

// Blockers returns the nodes that hold up a waiting request, in order: those
// whose rights conflict with it, or with a request that is ahead of it.
func (t *Table) Blockers(o Owner, w Want) (blockers []Owner) {
	r := t.ranges[w.Key.Range()]
	if r == nil {
		return nil
	}
	for _, q := range r.queue {
		if q.Key != w.Key {
			continue
		}
		for _, h := range r.holders {
			if h.owner != q.owner && h.rights.blocks(q.Key.ID, q.Mode) {
				blockers = append(blockers, h.owner)
			}
		}
		if q == (request{o, w}) {
			slices.Sort(blockers)
			return slices.Compact(blockers)
		}
	}
	return nil
}
