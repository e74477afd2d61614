package node

import (
	"context"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A pin keeps an inode alive after its last name has gone. While the node holds
// the inode's lock no other can delete it, so the leader hears of a pin only
// when the lock is released.
type pin struct {
	count    int
	reported bool
	mapped   bool
}

// SetMapped notes that a pinned inode may have dirty pages in this node's
// kernel, until its last pin goes.
func (tx *Tx) SetMapped(ino format.Ino) {
	s := &tx.node.locks
	s.mu.Lock()
	defer s.mu.Unlock()
	if p, ok := s.pins[ino]; ok {
		p.mapped = true
		s.pins[ino] = p
	}
}

// Mapped reports whether SetMapped is in force. Other nodes have written their
// pages back by the time that this one holds the write lock.
func (tx *Tx) Mapped(ino format.Ino) bool {
	s := &tx.node.locks
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pins[ino].mapped
}

func (n *Node) pin(inos []format.Ino) {
	if len(inos) == 0 {
		return
	}
	n.locks.mu.Lock()
	defer n.locks.mu.Unlock()
	for _, ino := range inos {
		p := n.locks.pins[ino]
		p.count++
		n.locks.pins[ino] = p
	}
}

// Unpin undoes one Tx.Pin, and reports whether it was this node's last.
func (n *Node) Unpin(ino format.Ino) (last bool) {
	s := &n.locks
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pins[ino]
	p.count--
	if p.count > 0 {
		s.pins[ino] = p
		return false
	}
	delete(s.pins, ino)
	if p.reported {
		s.outbox.Post(&wire.Up{Body: &wire.Up_Unpin{Unpin: uint64(ino)}})
	}
	return true
}

// reportPins returns the pins that the leader must learn of along with a release.
func (s *lockState) reportPins(h lock.Holding) (inos []uint64) {
	if h.Range.Space != wire.SpaceInode {
		return nil
	}
	elsewhere := s.pinnedElsewhere[h.Range]
	for id := range h.Rights[lock.Read].IDs(h.Range) {
		elsewhere.Remove(id)
		if p, ok := s.pins[format.Ino(id)]; ok && !p.reported {
			p.reported = true
			s.pins[format.Ino(id)], inos = p, append(inos, id)
		}
	}
	s.setPinnedElsewhere(h.Range, elsewhere)
	return inos
}

func (s *lockState) setPinnedElsewhere(r lock.Range, pinned lock.Set) {
	if pinned == (lock.Set{}) {
		delete(s.pinnedElsewhere, r)
	} else {
		s.pinnedElsewhere[r] = pinned
	}
}

// Pinned reports whether any node has pinned an inode. The answer is exact if
// the operation holds the inode's write lock.
func (tx *Tx) Pinned(ino format.Ino) (bool, error) {
	n, key := tx.node, lockKey(ino.Key(0, 0, 0))
	n.locks.mu.Lock()
	_, here := n.locks.pins[ino]
	elsewhere := n.locks.pinnedElsewhere[key.Range()]
	n.locks.mu.Unlock()
	if here || !elsewhere.Has(key.ID) && tx.holds(lock.Want{Key: key, Mode: lock.Write}) {
		return here, nil
	}
	answer, err := n.askPinned(tx.ctx, ino)
	return answer.GetPinned(), err
}

func (n *Node) askPinned(ctx context.Context, ino format.Ino) (*wire.PinAnswer, error) {
	return call(ctx, n, func(l *link) (*wire.PinAnswer, error) {
		return l.IsPinned(ctx, &wire.PinQuery{Member: n.id.Load(), Ino: uint64(ino)})
	})
}
