package node

// A Watermark tells the numbers that had been issued at some moment from most of those that had not.
// The rest of another node's batch counts as issued. By the zero Watermark, every number had been.
type Watermark struct {
	// end is the start of the first batch that no node had been granted.
	end      uint64
	unissued [2]batch
}

// Watermark returns one by which every number in the items that the operation has locked had been issued.
func (tx *Tx) Watermark() Watermark {
	ns := tx.Node.Numbers
	ns.mu.Lock()
	defer ns.mu.Unlock()
	return Watermark{end: tx.Node.roots.newest.Load().GetNextNumber(), unissued: ns.batches}
}

// Ungranted reports whether a number, and every higher one, had not been granted to any node.
func (w Watermark) Ungranted(number uint64) bool { return w.end != 0 && number >= w.end }

// Unissued reports whether a number had been granted to this node, and not yet issued.
func (w Watermark) Unissued(number uint64) bool {
	for _, b := range w.unissued {
		if b.next <= number && number < b.end {
			return true
		}
	}
	return false
}
