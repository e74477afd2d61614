package node

// A Horizon tells the numbers that had been issued at some moment from most of those that had not.
// The rest of another node's batch counts as issued. The zero Horizon has every number.
type Horizon struct {
	// end is the start of the first batch that no node had been granted.
	end      uint64
	unissued [2]numbers
}

// Horizon includes every number in the items that the operation has locked.
func (tx *Tx) Horizon() Horizon {
	p := &tx.node.pools
	p.numbering.Lock()
	defer p.numbering.Unlock()
	return Horizon{end: tx.node.root.Load().GetNextNumber(), unissued: p.current}
}

// IsPast reports whether a number, and every higher one, was issued later.
func (h Horizon) IsPast(number uint64) bool { return h.end != 0 && number >= h.end }

// Skips reports whether a number is one that this node has issued later.
func (h Horizon) Skips(number uint64) bool {
	for _, b := range h.unissued {
		if b.next <= number && number < b.end {
			return true
		}
	}
	return false
}
