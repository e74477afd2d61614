package lock

import "slices"

// Owner names a node.
type Owner uint64

// TableEnv carries a Table's messages. Its methods must not call the table.
type TableEnv interface {
	// Grant answers a request with the rights that are new to the owner. Deliver it to
	// the owner's Cache.Granted.
	Grant(to Owner, asked Request, added RangeRights)
	// Revoke asks the owner to release what conflicts with another node's request.
	// Deliver it to the owner's Cache.Revoke.
	Revoke(from Owner, req Request)
}

// A Table is the leader's record of who holds what. Requests for one key are
// served in the order in which they came.
type Table struct {
	env    TableEnv
	ranges map[Range]*tableRange
	paused bool
	// separate marks the spaces that were given to Separate.
	separate [256]bool
}

type tableRange struct {
	holders []*holder
	queue   []queuedRequest
}

type holder struct {
	owner  Owner
	rights Rights
	// revoked marks, by the mode wanted, the keys that the owner has been asked for.
	revoked Rights
}

type queuedRequest struct {
	owner Owner
	Request
}

// NewTable returns a table that grants nothing until Resume, so that nodes can
// first report what an earlier leader granted them.
func NewTable(env TableEnv) *Table {
	return &Table{env: env, ranges: map[Range]*tableRange{}, paused: true}
}

// Separate keeps Concurrent mode apart from the others in one space. It is granted for single
// keys, and a node that asks for a key first has its own rights of the other kind revoked.
// Call it before any request.
func (t *Table) Separate(space uint8) { t.separate[space] = true }

// Resume starts granting. Call it only when every node that may still hold rights from
// an earlier table has reported them; otherwise they could be granted twice.
func (t *Table) Resume() {
	t.paused = false
	for r := range t.ranges {
		t.serve(r)
	}
}

// Request queues a node's request.
func (t *Table) Request(o Owner, req Request) {
	r := t.rangeState(req.Key.Range())
	r.queue = append(r.queue, queuedRequest{o, req})
	t.serve(req.Key.Range())
}

// Release takes back rights that a node has given up.
func (t *Table) Release(o Owner, h RangeRights) {
	own := t.rangeState(h.Range).holder(o)
	own.rights.remove(&h.Rights)
	for m := range modes {
		left := own.rights.conflictingWith(m)
		own.revoked[m] = own.revoked[m].without(left.keys().complement())
		// A grant may have crossed the revoke, so that the node still has conflicting
		// rights on a key of which it has released some. Clearing the mark lets serve
		// revoke the key again; the waiter would otherwise wait for ever.
		own.revoked[m] = own.revoked[m].without(h.Rights.keys())
	}
	t.serve(h.Range)
}

// Reset replaces all that the table knows of a node with what the node
// reports, and forgets its requests. With no holdings it drops the node.
func (t *Table) Reset(o Owner, held []RangeRights) {
	for _, r := range t.ranges {
		r.holders = slices.DeleteFunc(r.holders, func(h *holder) bool { return h.owner == o })
		r.queue = slices.DeleteFunc(r.queue, func(q queuedRequest) bool { return q.owner == o })
	}
	for _, h := range held {
		t.rangeState(h.Range).holder(o).rights.add(&h.Rights)
	}
	for r := range t.ranges {
		t.serve(r)
	}
}

// Held returns what a node holds.
func (t *Table) Held(o Owner) []RangeRights {
	var held []RangeRights
	for at, r := range t.ranges {
		for _, h := range r.holders {
			if h.owner == o {
				held = append(held, RangeRights{at, h.rights})
			}
		}
	}
	return held
}

// Holders returns how many nodes hold a key in a mode.
func (t *Table) Holders(req Request) (count int) {
	r := t.ranges[req.Key.Range()]
	if r == nil {
		return 0
	}
	for _, h := range r.holders {
		if h.rights.allows(req.Key.ID, req.Mode) {
			count++
		}
	}
	return count
}

// Blockers returns the nodes that hold up a waiting request, in order: those
// whose rights conflict with it, or with a request that is ahead of it.
func (t *Table) Blockers(o Owner, req Request) (blockers []Owner) {
	r := t.ranges[req.Key.Range()]
	if r == nil {
		return nil
	}
	for _, q := range r.queue {
		if q.Key != req.Key {
			continue
		}
		for _, h := range r.holders {
			if h.owner != q.owner && h.rights.blocks(q.Key.ID, q.Mode) {
				blockers = append(blockers, h.owner)
			}
		}
		if q == (queuedRequest{o, req}) {
			slices.Sort(blockers)
			return slices.Compact(blockers)
		}
	}
	return nil
}

func (t *Table) rangeState(r Range) *tableRange {
	if t.ranges[r] == nil {
		t.ranges[r] = &tableRange{}
	}
	return t.ranges[r]
}

func (r *tableRange) holder(o Owner) *holder {
	for _, h := range r.holders {
		if h.owner == o {
			return h
		}
	}
	h := &holder{owner: o}
	r.holders = append(r.holders, h)
	return h
}

// serve grants what it can in one range, and revokes for the first waiter on
// each key that it cannot grant.
func (t *Table) serve(at Range) {
	r := t.ranges[at]
	var stuck KeySet
	for i := 0; i < len(r.queue) && !t.paused; {
		q := r.queue[i]
		if stuck.Has(q.Key.ID) || t.revokeFor(r, q) {
			stuck.Add(q.Key.ID)
			i++
			continue
		}
		r.queue = slices.Delete(r.queue, i, i+1)
		t.env.Grant(q.owner, q.Request, RangeRights{at, r.grant(q, t.separate[at.Space])})
	}
	r.holders = slices.DeleteFunc(r.holders, func(h *holder) bool { return h.rights.empty() })
	if len(r.holders) == 0 && len(r.queue) == 0 {
		delete(t.ranges, at)
	}
}

// revokeFor reports whether any node stands in q's way, and asks each once.
func (t *Table) revokeFor(r *tableRange, q queuedRequest) (blocked bool) {
	for _, h := range r.holders {
		if !t.obstructs(h, q) {
			continue
		}
		blocked = true
		if !h.revoked[q.Mode].Has(q.Key.ID) {
			h.revoked[q.Mode].Add(q.Key.ID)
			t.env.Revoke(h.owner, q.Request)
		}
	}
	return blocked
}

func (t *Table) obstructs(h *holder, q queuedRequest) bool {
	if h.owner == q.owner {
		return t.separate[q.Key.Space] && h.rights.mixesWith(q.Key.ID, q.Mode)
	}
	return h.rights.blocks(q.Key.ID, q.Mode)
}

// grant gives q's owner its key, and every other key of the range that no one
// holds in a conflicting mode or waits for. It returns the rights that are new.
func (r *tableRange) grant(q queuedRequest, separate bool) Rights {
	var taken KeySet
	if separate && q.Mode == Concurrent {
		taken = taken.complement()
	}
	for _, h := range r.holders {
		if h.owner != q.owner {
			conflicting := h.rights.conflictingWith(q.Mode)
			taken = taken.or(conflicting.keys())
		} else if separate {
			taken = taken.or(h.rights[Concurrent])
		}
	}
	for _, waiting := range r.queue {
		taken.Add(waiting.Key.ID)
	}
	taken.Remove(q.Key.ID)

	var added Rights
	added[q.Mode] = taken.complement()
	if q.Mode == Write {
		added[Read] = added[Write]
	}
	own := r.holder(q.owner)
	added.remove(&own.rights)
	own.rights.add(&added)
	return added
}
