package kernelcache

// SetPruning must come before Connect.
func (t *Inodes) SetPruning(maxInodes int, canPrune bool) {
	t.maxInodes, t.canPrune = maxInodes, canPrune
}

func (t *Inodes) CanPrune() bool { return t.canPrune }

func (t *Inodes) Size() (inodes, names int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.known), len(t.byName)
}
