package node

// Fail ends the node's work as a crash would, so that every operation returns.
// It frees nothing, and so is safe while they run. Close must follow.
func (n *Node) Fail(cause error) { n.fail(cause) }
