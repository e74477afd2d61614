package lock

import (
	"cmp"
	"slices"
)

// A Revocation is rights that a Cache is giving up, because another node wants one of
// the keys or because the cache is over its limit. The caller takes these steps:
//   - It finishes any work that must come first, as urgent users.
//   - It calls Cache.Drain until that reports true.
//   - It makes durable what was written under the rights, and drops what was
//     cached under them.
//   - It calls Cache.Finish, which releases the rights to the table.
type Revocation struct {
	RangeRights
	// Needed is the keys that must go. The caller may take others out of the Rights
	// before Finish, and so keep them.
	Needed KeySet

	begun Rights // as the revocation began, before the caller took any out
}

// serveRevokes starts a revocation for each revoke of the key whose conflicting users
// have finished. It waits while another revocation covers the key, so that no right is
// in two at once; Finish brings it back here.
func (c *Cache) serveRevokes(r *cachedRange, k *keyState, id uint64) {
	for wanted := range modes {
		switch {
		case !k.revoked[wanted]:
		case !r.held.blocks(id, wanted):
			k.revoked[wanted] = false
		case !k.inUseAgainst(wanted) && !r.revoking.neededBy(id, Write) && !r.revoking.neededBy(id, Concurrent):
			var needed KeySet
			needed.Add(id)
			stay := r.keysToKeep(wanted)
			stay.Remove(id)
			c.beginRevocation(r, r.held.conflictingWith(wanted), stay, needed)
		}
	}
}

func (k *keyState) inUseAgainst(wanted Mode) bool {
	for m := range modes {
		if k.users[m] > 0 && m.conflicts(wanted) {
			return true
		}
	}
	return false
}

// keysToKeep returns the keys that should not be given up along with a
// neighbour that another node wants in the given mode.
func (r *cachedRange) keysToKeep(wanted Mode) KeySet {
	asked := r.asked[0]
	asked.add(&r.asked[1])
	asked = asked.conflictingWith(wanted)
	stay := asked.keys().or(r.revoking.keys())
	for id := range r.keys {
		stay.Add(id)
	}
	return stay
}

func (c *Cache) beginRevocation(r *cachedRange, rights Rights, stay, needed KeySet) {
	rights.remove(&Rights{stay, stay, stay})
	r.revoking.add(&rights)
	c.env.BeginRevocation(&Revocation{RangeRights: RangeRights{r.at, rights}, Needed: needed, begun: rights})
}

// trim gives up the range unused for longest, if the cache is over its limit. A large cache
// gives up a few more, so that it need not look at every range at each grant.
func (c *Cache) trim(except *cachedRange) {
	if len(c.ranges) <= c.limit {
		return
	}
	var idle []*cachedRange
	kept := 0
	for _, r := range c.ranges {
		if r.held.empty() || !r.revoking.empty() {
			continue
		}
		kept++
		if r != except && len(r.keys) == 0 {
			idle = append(idle, r)
		}
	}
	if kept <= c.limit {
		return
	}
	slices.SortFunc(idle, func(a, b *cachedRange) int { return cmp.Compare(a.lastUse, b.lastUse) })
	for _, r := range idle[:min(len(idle), 1+c.limit/128)] {
		r.asked = [2]Rights{}
		c.beginRevocation(r, r.held, KeySet{}, r.held.keys())
	}
}

// Drain shuts urgent users out of a revocation's rights. It reports whether the last
// of them has finished; until then, call it again.
func (c *Cache) Drain(rev *Revocation) bool {
	r := c.ranges[rev.Range]
	r.draining.add(&rev.begun)
	for id, k := range r.keys {
		for m := range modes {
			if k.users[m] > 0 && rev.begun.neededBy(id, m) {
				return false
			}
		}
	}
	return true
}

// Finish ends a revocation that has been drained, and releases its rights.
func (c *Cache) Finish(rev *Revocation) {
	r := c.ranges[rev.Range]
	r.revoking.remove(&rev.begun)
	r.draining.remove(&rev.begun)
	r.held.remove(&rev.Rights)
	c.env.Release(rev.RangeRights)
	c.advanceAll(r)
	c.forgetIfIdle(r)
}
