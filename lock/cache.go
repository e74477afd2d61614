package lock

import "slices"

// CacheEnv carries a Cache's messages. Its methods must not call the cache.
type CacheEnv interface {
	// Request asks the table for a key.
	Request(Want)
	// Yield says that no user is left of rights that must go. The caller makes
	// what was written under them durable, drops what was cached under them,
	// and then calls Finish.
	Yield(*Yield)
	// Release tells the table that rights are gone.
	Release(Holding)
}

// A Cache is one node's locks. It holds them for the node, and shares each key
// among the node's own users by the same rules as between nodes.
type Cache struct {
	env    CacheEnv
	limit  int
	ranges map[Range]*cachedRange
	clock  uint64 // counts uses, to find the range unused for longest
	spare  []*keyState
}

type cachedRange struct {
	at      Range
	held    Rights
	leaving Rights // part of held; admits no new users
	sealed  Rights // part of leaving; admits no urgent users either
	// asked marks the keys that had to be requested, in this age and the last.
	// They are not given up along with a neighbour.
	asked   [2]Rights
	keys    map[uint64]*keyState
	lastUse uint64
}

// A keyState exists while a key has users, waiters or messages outstanding.
type keyState struct {
	users     [modes]int
	waiters   []*Waiter
	requested [modes]bool
	revoked   [modes]bool // by the mode that another node wants
}

// A Waiter is a user in the queue for a key.
type Waiter struct {
	Want
	// Urgent users are work that a yield waits for. They go first, and may use
	// rights that are leaving, until Seal. They do wait for local users, so one
	// that shares such a key must not wait for another key of the same range.
	Urgent bool
	// Admit is called once the user has the key. It must not call the cache.
	Admit func()
}

// NewCache returns a cache that keeps about limit ranges.
func NewCache(env CacheEnv, limit int) *Cache {
	return &Cache{env: env, limit: limit, ranges: map[Range]*cachedRange{}}
}

// Len returns the number of ranges that the cache keeps track of.
func (c *Cache) Len() int { return len(c.ranges) }

// SetLimit changes about how many ranges the cache keeps. Those beyond it go as others are granted.
func (c *Cache) SetLimit(limit int) { c.limit = limit }

// TryAcquire takes a key if that needs no waiting.
func (c *Cache) TryAcquire(w Want) bool {
	r := c.ranges[w.Key.Range()]
	if r == nil || !r.held.allows(w.Key.ID, w.Mode) || r.leaving.touches(w.Key.ID, w.Mode) {
		return false
	}
	k := c.key(r, w.Key.ID)
	if len(k.waiters) > 0 || !k.admits(w.Mode, false) {
		return false
	}
	c.use(r, k, w.Mode)
	return true
}

// Acquire queues a user. Admit may be called before it returns.
func (c *Cache) Acquire(w *Waiter) {
	r := c.at(w.Key.Range())
	k := c.key(r, w.Key.ID)
	if w.Urgent {
		k.waiters = slices.Insert(k.waiters, 0, w)
	} else {
		k.waiters = append(k.waiters, w)
	}
	c.advance(r, w.Key.ID)
}

// Cancel takes a user out of the queue. It reports false if the user has been admitted.
func (c *Cache) Cancel(w *Waiter) bool {
	r := c.at(w.Key.Range())
	k := c.key(r, w.Key.ID)
	i := slices.Index(k.waiters, w)
	if i >= 0 {
		k.waiters = slices.Delete(k.waiters, i, i+1)
	}
	c.advance(r, w.Key.ID)
	return i >= 0
}

// Prefetch asks for a key without waiting for it.
func (c *Cache) Prefetch(w Want) {
	r := c.at(w.Key.Range())
	c.request(r, c.key(r, w.Key.ID), w)
	c.advance(r, w.Key.ID)
}

// Done ends one use of a key. The node keeps the lock.
func (c *Cache) Done(w Want) {
	r := c.ranges[w.Key.Range()]
	r.keys[w.Key.ID].users[w.Mode]--
	c.advance(r, w.Key.ID)
}

// InUse reports whether a key has users.
func (c *Cache) InUse(k Key) bool {
	r := c.ranges[k.Range()]
	return r != nil && r.keys[k.ID] != nil && r.keys[k.ID].users != [modes]int{}
}

// Granted delivers TableEnv.Grant.
func (c *Cache) Granted(asked Want, added Holding) {
	r := c.at(added.Range)
	r.held.add(&added.Rights)
	c.key(r, asked.Key.ID).requested[asked.Mode] = false
	c.clock++
	r.lastUse = c.clock
	c.advanceAll(r)
	c.trim(r)
}

// Revoke delivers TableEnv.Revoke. Unlike other messages it may be delayed.
func (c *Cache) Revoke(w Want) {
	r := c.at(w.Key.Range())
	c.key(r, w.Key.ID).revoked[w.Mode] = true
	c.advance(r, w.Key.ID)
}

// Age lets keys that have not been requested since the call before last go
// with their neighbours again. Call it every few seconds.
func (c *Cache) Age() {
	for _, r := range c.ranges {
		r.asked = [2]Rights{{}, r.asked[0]}
		c.forgetIfIdle(r)
	}
}

// Reconnect passes report what the node holds, for Table.Reset, and then
// repeats the requests that are still open. Rights that are leaving count as
// held. No message from before the call may be delivered after it.
func (c *Cache) Reconnect(report func([]Holding)) {
	var held []Holding
	for _, r := range c.ranges {
		if !r.held.empty() {
			held = append(held, Holding{r.at, r.held})
		}
	}
	report(held)
	for _, r := range c.ranges {
		for _, k := range r.keys {
			k.requested = [modes]bool{}
		}
		c.advanceAll(r)
	}
}

func (c *Cache) at(at Range) *cachedRange {
	if c.ranges[at] == nil {
		c.ranges[at] = &cachedRange{at: at, keys: map[uint64]*keyState{}}
	}
	return c.ranges[at]
}

func (c *Cache) key(r *cachedRange, id uint64) *keyState {
	k := r.keys[id]
	if k == nil {
		if n := len(c.spare); n > 0 {
			k, c.spare = c.spare[n-1], c.spare[:n-1]
		} else {
			k = &keyState{}
		}
		r.keys[id] = k
	}
	return k
}

func (c *Cache) use(r *cachedRange, k *keyState, m Mode) {
	k.users[m]++
	c.clock++
	r.lastUse = c.clock
}

// admits reports whether local users and revokes leave room for mode m.
func (k *keyState) admits(m Mode, urgent bool) bool {
	for other := range modes {
		if other.conflicts(m) && (k.users[other] > 0 || k.revoked[other] && !urgent) {
			return false
		}
	}
	return true
}

func (c *Cache) advanceAll(r *cachedRange) {
	for id := range r.keys {
		c.advance(r, id)
	}
}

// advance does all that has become possible for one key.
func (c *Cache) advance(r *cachedRange, id uint64) {
	k := r.keys[id]
	c.serveRevokes(r, k, id)
	for len(k.waiters) > 0 {
		w := k.waiters[0]
		closed := &r.leaving
		if w.Urgent {
			closed = &r.sealed
		}
		if !r.held.allows(id, w.Mode) {
			c.request(r, k, w.Want)
			break
		}
		if closed.touches(id, w.Mode) || !k.admits(w.Mode, w.Urgent) {
			break
		}
		k.waiters = slices.Delete(k.waiters, 0, 1)
		c.use(r, k, w.Mode)
		w.Admit()
	}
	if len(k.waiters) == 0 && k.users == [modes]int{} && k.requested == [modes]bool{} && k.revoked == [modes]bool{} {
		delete(r.keys, id)
		c.spare = append(c.spare, k)
	}
}

func (c *Cache) request(r *cachedRange, k *keyState, w Want) {
	if !k.requested[w.Mode] && !r.held.allows(w.Key.ID, w.Mode) {
		k.requested[w.Mode] = true
		r.asked[0][w.Mode].Add(w.Key.ID)
		c.env.Request(w)
	}
}

func (c *Cache) forgetIfIdle(r *cachedRange) {
	if len(r.keys) == 0 && r.held.empty() && r.asked[0].empty() && r.asked[1].empty() {
		delete(c.ranges, r.at)
	}
}
