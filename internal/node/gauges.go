package node

// LockRanges returns how many ranges of locks the node keeps, and about how many it may.
func (n *Node) LockRanges() (kept, limit int) {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	return n.locks.cache.Len(), maxLockRanges
}
