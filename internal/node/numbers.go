package node

import (
	"sync"

	"github.com/scout-archive/scout/internal/node/pool"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

// Numbers issues numbers that have never been used on the volume: inode numbers, positions
// in a directory, and ids. The leader grants them in batches, and what a node leaves unused is skipped.
type Numbers struct {
	space *space

	mu      sync.Mutex // held across the request for a batch
	batches [2]batch   // for files and everything else; for directories
}

// A batch is the numbers that are still to be issued, from next up to but not including end.
type batch struct{ next, end uint64 }

// Next returns a new number. Directories draw on a batch of their own, so that they do not share lock ranges with files.
func (ns *Numbers) Next(directory bool) (uint64, error) {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	b := &ns.batches[0]
	if directory {
		b = &ns.batches[1]
	}
	if b.next == b.end {
		reply, err := ns.space.exchange(&leaderpb.CommitRequest{WantNumbers: true}, pool.Ordinary)
		if err != nil {
			return 0, err
		}
		granted := reply.Numbers
		*b = batch{granted.Start, granted.Start + granted.Count}
	}
	b.next++
	return b.next - 1, nil
}

// Skip makes sure that no node that joins later, nor this one, issues a
// number up to last. The node must be the volume's only member, and idle.
func (ns *Numbers) Skip(last uint64) error {
	ns.mu.Lock()
	defer ns.mu.Unlock()
	if err := ns.space.request(&leaderpb.CommitRequest{WantNumbers: true, NumbersAbove: last}); err != nil {
		return err
	}
	ns.batches = [2]batch{}
	return nil
}

// tryUnissued returns the numbers that are still to be issued, or none rather than wait for the mutex.
func (ns *Numbers) tryUnissued() [2]batch {
	if !ns.mu.TryLock() {
		return [2]batch{}
	}
	defer ns.mu.Unlock()
	return ns.batches
}
