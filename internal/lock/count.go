package lock

// Len returns the number of ranges that the cache keeps track of.
func (c *Cache) Len() int { return len(c.ranges) }

// SetLimit changes about how many ranges the cache keeps. Those beyond it go as others are granted.
func (c *Cache) SetLimit(limit int) { c.limit = limit }
