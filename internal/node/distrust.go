package node

// Distrust returns once the node's owner has dropped all that it has cached, so
// that callers come to the node again. The Loss has Lapse set, and an epoch.
func (n *Node) Distrust() {
	if n.opts.OnLoss != nil {
		n.opts.OnLoss(&Loss{Lapse: true, Epoch: Epoch(n.locks.epoch.Add(1))})
	}
}
