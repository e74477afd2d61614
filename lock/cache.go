package lock

import "slices"

// CacheEnv carries a Cache's messages. Its methods must not call the cache.
type CacheEnv interface {
	// Request asks the table for a key. Deliver it to Table.Request.
	Request(Request)
	// BeginRevocation says that rights must go, and that no user of them is left. Once
	// it has returned, the caller takes the steps that Revocation describes.
	BeginRevocation(*Revocation)
	// Release tells the table that rights are gone. Deliver it to Table.Release.
	Release(RangeRights)
}

// A Cache is one node's locks. It holds them for the node, and shares each key among
// the node's own users by the same rules as between nodes. A user is one operation: it
// takes a key with TryAcquire or Acquire, and ends with Done.
type Cache struct {
	env    CacheEnv
	limit  int
	ranges map[Range]*cachedRange
	clock  uint64 // counts uses, to find the range unused for longest
	spare  []*keyState
	// separate marks the spaces that were given to Separate.
	separate [256]bool
}

type cachedRange struct {
	at       Range
	held     Rights
	revoking Rights // part of held; admits no new users
	draining Rights // part of revoking; admits no urgent users either
	// asked marks the keys that had to be requested since the last call of Age, and in
	// the period before it. They are not given up along with a neighbour, or else two
	// nodes that use neighbouring keys would keep taking them from each other.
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
	Request
	// Urgent marks work that a revocation is waiting for, such as a write-back. It
	// would deadlock if it queued behind that revocation, so it goes first, and may
	// use the rights that are being revoked until Drain is called.
	//
	// An urgent user does wait for the node's other users. One that shares a key with
	// urgent users must therefore not wait for another key of the same range.
	Urgent bool
	// Admit is called once the user has the key. It must not call the cache.
	Admit func()
}

// NewCache returns a cache that keeps about limit ranges.
func NewCache(env CacheEnv, limit int) *Cache {
	return &Cache{env: env, limit: limit, ranges: map[Range]*cachedRange{}}
}

// Separate is for a space that the table has as separate. The node's own users of a key
// in Concurrent mode then take it one at a time. Call it before any other method.
func (c *Cache) Separate(space uint8) { c.separate[space] = true }

// Len returns the number of ranges that the cache keeps track of.
func (c *Cache) Len() int { return len(c.ranges) }

// SetLimit changes about how many ranges the cache keeps. If it has more, it gives up
// some at each later grant.
func (c *Cache) SetLimit(limit int) { c.limit = limit }

// TryAcquire takes a key if that needs no waiting, and reports whether it did.
func (c *Cache) TryAcquire(req Request) bool {
	r := c.ranges[req.Key.Range()]
	if r == nil || !r.held.allows(req.Key.ID, req.Mode) || r.revoking.neededBy(req.Key.ID, req.Mode) {
		return false
	}
	k := c.key(r, req.Key.ID)
	if len(k.waiters) > 0 || !c.admits(k, req, false) {
		return false
	}
	c.use(r, k, req.Mode)
	return true
}

// Acquire queues a user, and asks the table for the key if the node lacks it. The
// waiter's Admit may be called before Acquire returns.
func (c *Cache) Acquire(w *Waiter) {
	r := c.rangeState(w.Key.Range())
	k := c.key(r, w.Key.ID)
	if w.Urgent {
		k.waiters = slices.Insert(k.waiters, 0, w)
	} else {
		k.waiters = append(k.waiters, w)
	}
	c.advance(r, w.Key.ID)
}

// Cancel takes a user out of the queue. It reports false if the user has already been
// admitted, and so must call Done.
func (c *Cache) Cancel(w *Waiter) bool {
	r := c.rangeState(w.Key.Range())
	k := c.key(r, w.Key.ID)
	i := slices.Index(k.waiters, w)
	if i >= 0 {
		k.waiters = slices.Delete(k.waiters, i, i+1)
	}
	c.advance(r, w.Key.ID)
	return i >= 0
}

// Prefetch asks for a key without waiting for it. It does not while another key of the range
// is asked for in that mode. That grant is likely to bring this key too, and a key that
// has been asked for must later be revoked by itself.
func (c *Cache) Prefetch(req Request) {
	r := c.rangeState(req.Key.Range())
	for _, k := range r.keys {
		if k.requested[req.Mode] {
			return
		}
	}
	c.request(r, c.key(r, req.Key.ID), req)
	c.advance(r, req.Key.ID)
}

// Done ends one use of a key. The node keeps the lock.
func (c *Cache) Done(req Request) {
	r := c.ranges[req.Key.Range()]
	r.keys[req.Key.ID].users[req.Mode]--
	c.advance(r, req.Key.ID)
}

// InUse reports whether a key has users.
func (c *Cache) InUse(k Key) bool {
	r := c.ranges[k.Range()]
	return r != nil && r.keys[k.ID] != nil && r.keys[k.ID].users != [modes]int{}
}

// Granted delivers TableEnv.Grant.
func (c *Cache) Granted(asked Request, added RangeRights) {
	r := c.rangeState(added.Range)
	r.held.add(&added.Rights)
	c.key(r, asked.Key.ID).requested[asked.Mode] = false
	c.clock++
	r.lastUse = c.clock
	c.advanceAll(r)
	c.trim(r)
}

// Revoke delivers TableEnv.Revoke. Unlike other messages it may be delayed.
func (c *Cache) Revoke(req Request) {
	r := c.rangeState(req.Key.Range())
	c.key(r, req.Key.ID).revoked[req.Mode] = true
	c.advance(r, req.Key.ID)
}

// Age ends a period. A key that the node had to request is not given up along with its
// neighbours during that period and the next. Call it every few seconds.
func (c *Cache) Age() {
	for _, r := range c.ranges {
		r.asked = [2]Rights{{}, r.asked[0]}
		c.forgetIfIdle(r)
	}
}

// Reconnect starts over with a new table, or on a new connection to the same one. It
// calls report with all that the node holds, for Table.Reset, and then repeats the
// requests that are still open. Rights that are being revoked count as held, because
// the node may still be writing under them. No message from before the call may be
// delivered after it.
func (c *Cache) Reconnect(report func([]RangeRights)) {
	var held []RangeRights
	for _, r := range c.ranges {
		if !r.held.empty() {
			held = append(held, RangeRights{r.at, r.held})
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

func (c *Cache) rangeState(at Range) *cachedRange {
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

// admits reports whether local users and revokes leave room for a request.
func (c *Cache) admits(k *keyState, req Request, urgent bool) bool {
	m := req.Mode
	if k.users[Concurrent] > 0 && c.separate[req.Key.Space] {
		return false
	}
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
		closed := &r.revoking
		if w.Urgent {
			closed = &r.draining
		}
		if !r.held.allows(id, w.Mode) {
			c.request(r, k, w.Request)
			break
		}
		if closed.neededBy(id, w.Mode) || !c.admits(k, w.Request, w.Urgent) {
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

func (c *Cache) request(r *cachedRange, k *keyState, req Request) {
	if !k.requested[req.Mode] && !r.held.allows(req.Key.ID, req.Mode) {
		k.requested[req.Mode] = true
		r.asked[0][req.Mode].Add(req.Key.ID)
		c.env.Request(req)
	}
}

func (c *Cache) forgetIfIdle(r *cachedRange) {
	if len(r.keys) == 0 && r.held.empty() && r.asked[0].empty() && r.asked[1].empty() {
		delete(c.ranges, r.at)
	}
}
