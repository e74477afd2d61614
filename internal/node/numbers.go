package node

import "github.com/scout-archive/scout/internal/rpc/wire"

type numbers struct{ next, end uint64 }

// Number returns a number that has never been used on the volume: an inode
// number, a position in a directory, or an id. Directories draw on a batch of
// their own, so that they do not share lock ranges with files.
func (n *Node) Number(directory bool) (uint64, error) {
	p := &n.pools
	p.numbering.Lock()
	defer p.numbering.Unlock()
	batch := &p.current[0]
	if directory {
		batch = &p.current[1]
	}
	if batch.next == batch.end {
		if err := n.request(&wire.CommitRequest{WantNumbers: true}); err != nil {
			return 0, err
		}
		p.mu.Lock()
		*batch, p.batches = p.batches[0], nil
		p.mu.Unlock()
	}
	batch.next++
	return batch.next - 1, nil
}

// SkipNumbers makes sure that no node that joins later, nor this one, issues a
// number up to last. The node must be the volume's only member, and idle.
func (n *Node) SkipNumbers(last uint64) error {
	p := &n.pools
	p.numbering.Lock()
	defer p.numbering.Unlock()
	if err := n.request(&wire.CommitRequest{WantNumbers: true, NumbersAbove: last}); err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.current, p.batches = [2]numbers{}, nil
	return nil
}
