package lock

// A Yield is rights on their way out of a Cache.
type Yield struct {
	Holding
	// Needed is the keys that must go. The caller may take others out of the
	// Holding before Finish, and so keep them.
	Needed Set

	begun Rights
}

// serveRevokes starts a yield for each revoke of the key whose users have finished.
func (c *Cache) serveRevokes(r *cachedRange, k *keyState, id uint64) {
	for wanted := range modes {
		switch {
		case !k.revoked[wanted]:
		case !r.held.blocks(id, wanted):
			k.revoked[wanted] = false
		case !k.inUseAgainst(wanted) && !r.leaving.touches(id, Write) && !r.leaving.touches(id, Concurrent):
			var needed Set
			needed.Add(id)
			stay := r.wantedHere(wanted)
			stay.Remove(id)
			c.begin(r, r.held.against(wanted), stay, needed)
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

// wantedHere returns the keys that should not be given up along with a
// neighbour that another node wants in the given mode.
func (r *cachedRange) wantedHere(wanted Mode) Set {
	asked := r.asked[0]
	asked.add(&r.asked[1])
	asked = asked.against(wanted)
	stay := asked.keys().or(r.leaving.keys())
	for id := range r.keys {
		stay.Add(id)
	}
	return stay
}

func (c *Cache) begin(r *cachedRange, rights Rights, stay, needed Set) {
	rights.remove(&Rights{stay, stay, stay})
	r.leaving.add(&rights)
	c.env.Yield(&Yield{Holding: Holding{r.at, rights}, Needed: needed, begun: rights})
}

// trim gives up the range unused for longest, if the cache is over its limit.
func (c *Cache) trim(except *cachedRange) {
	if len(c.ranges) <= c.limit {
		return
	}
	var oldest *cachedRange
	kept := 0
	for _, r := range c.ranges {
		if r.held.empty() || !r.leaving.empty() {
			continue
		}
		kept++
		if r != except && len(r.keys) == 0 && (oldest == nil || r.lastUse < oldest.lastUse) {
			oldest = r
		}
	}
	if oldest != nil && kept > c.limit {
		oldest.asked = [2]Rights{}
		c.begin(oldest, oldest.held, Set{}, oldest.held.keys())
	}
}

// Seal shuts urgent users out of a yield's rights. It reports whether the last
// of them has finished; until then, call it again.
func (c *Cache) Seal(y *Yield) bool {
	r := c.ranges[y.Range]
	r.sealed.add(&y.begun)
	for id, k := range r.keys {
		for m := range modes {
			if k.users[m] > 0 && y.begun.touches(id, m) {
				return false
			}
		}
	}
	return true
}

// Finish ends a sealed yield and releases its rights.
func (c *Cache) Finish(y *Yield) {
	r := c.ranges[y.Range]
	r.leaving.remove(&y.begun)
	r.sealed.remove(&y.begun)
	r.held.remove(&y.Rights)
	c.env.Release(y.Holding)
	c.advanceAll(r)
	c.forgetIfIdle(r)
}
