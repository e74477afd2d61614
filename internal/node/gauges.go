package node

// LockRanges returns how many ranges of locks the node keeps.
func (n *Node) LockRanges() int {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	return n.locks.cache.Len()
}

// LimitLockRanges replaces maxLockRanges for this node.
func (n *Node) LimitLockRanges(limit int) {
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	n.locks.cache.SetLimit(limit)
}
