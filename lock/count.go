package lock

// Len returns the number of ranges that the cache keeps track of.
func (c *Cache) Len() int { return len(c.ranges) }
