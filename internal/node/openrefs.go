package node

import (
	"context"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// OpenRefs are the open references to inodes. One keeps its inode alive after the last name has gone.
//
// While the node holds an inode's lock, no other can delete the inode. So opening needs no
// message: the leader hears of a reference only along with the release of that lock, and
// passes it on with each grant.
type OpenRefs struct {
	leader *Link
	locks  *Locks

	stream *stream // its mutex guards the rest
	here   map[format.Ino]openRef
	// elsewhere is the inodes that other nodes have open, by the last grant of each range. It may name too many.
	elsewhere map[lock.Range]lock.KeySet
	watchers  map[format.Ino]*Watchers
}

// An openRef is all of this node's references to one inode.
type openRef struct {
	count    int
	reported bool // to the leader
	mapped   bool
	// found is set once an operation has found the inode open, as one does that removes its last name.
	found bool
}

func newOpenRefs(s *stream, leader *Link, locks *Locks) *OpenRefs {
	return &OpenRefs{
		stream: s, leader: leader, locks: locks,
		here: map[format.Ino]openRef{}, elsewhere: map[lock.Range]lock.KeySet{}, watchers: map[format.Ino]*Watchers{},
	}
}

// add counts one more reference to each inode. The caller holds their locks.
func (o *OpenRefs) add(inos []format.Ino) {
	if len(inos) == 0 {
		return
	}
	o.stream.mu.Lock()
	defer o.stream.mu.Unlock()
	for _, ino := range inos {
		ref := o.here[ino]
		ref.count++
		o.here[ino] = ref
	}
}

// Drop undoes one Tx.AddOpenRef, and reports whether it was this node's last reference. If so, it also
// reports whether the inode may have lost its last name, here or on another node, since the first.
func (o *OpenRefs) Drop(ino format.Ino) (last, mayBeUnlinked bool) {
	o.stream.mu.Lock()
	defer o.stream.mu.Unlock()
	ref := o.here[ino]
	ref.count--
	if ref.count > 0 {
		o.here[ino] = ref
		return false, false
	}
	delete(o.here, ino)
	if ref.reported {
		o.stream.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_DropOpenRef{DropOpenRef: uint64(ino)}})
	}
	return true, ref.found || ref.reported
}

// SetMapped notes that an open inode may have dirty pages in this node's
// kernel, until its last reference goes.
func (o *OpenRefs) SetMapped(ino format.Ino) {
	o.stream.mu.Lock()
	defer o.stream.mu.Unlock()
	if ref, ok := o.here[ino]; ok {
		ref.mapped = true
		o.here[ino] = ref
	}
}

// Mapped reports whether SetMapped is in force. Other nodes have written their
// pages back by the time that this one holds the write lock.
func (o *OpenRefs) Mapped(ino format.Ino) bool {
	o.stream.mu.Lock()
	defer o.stream.mu.Unlock()
	return o.here[ino].mapped
}

// report returns the references that earlier leaders were told of, for a new one. The caller holds the stream's mutex.
func (o *OpenRefs) report() (inos []uint64) {
	for ino, ref := range o.here {
		if ref.reported {
			inos = append(inos, uint64(ino))
		}
	}
	return inos
}

// reportReleased returns the references that the leader must learn of along with a release. Those
// are the ones whose read lock goes, as only then can another node write. The caller holds the stream's mutex.
func (o *OpenRefs) reportReleased(h lock.RangeRights) (inos []uint64) {
	if h.Range.Space != leaderpb.SpaceInode {
		return nil
	}
	elsewhere := o.elsewhere[h.Range]
	for id := range h.Rights[lock.Read].IDs(h.Range) {
		elsewhere.Remove(id)
		if ref, ok := o.here[format.Ino(id)]; ok && !ref.reported {
			ref.reported = true
			o.here[format.Ino(id)] = ref
			inos = append(inos, id)
		}
	}
	o.setElsewhere(h.Range, elsewhere)
	return inos
}

// setElsewhere records which inodes of a range other nodes have open. The caller holds the stream's mutex.
func (o *OpenRefs) setElsewhere(r lock.Range, open lock.KeySet) {
	if open == (lock.KeySet{}) {
		delete(o.elsewhere, r)
	} else {
		o.elsewhere[r] = open
	}
}

// isOpen reports whether any node has an inode open. With the write lock, which every other node
// has had to give up, an inode that the grant did not name is open nowhere else. Otherwise only the leader knows.
func (o *OpenRefs) isOpen(ctx context.Context, ino format.Ino, writeLocked bool) (bool, error) {
	o.stream.mu.Lock()
	ref, here := o.here[ino]
	if here {
		ref.found = true
		o.here[ino] = ref
	}
	elsewhere := o.elsewhere[inodeKey(ino).Range()]
	o.stream.mu.Unlock()
	if here || !elsewhere.Has(uint64(ino)) && writeLocked {
		return here, nil
	}
	answer, err := o.askLeader(ctx, ino)
	return answer.GetOpen(), err
}

func (o *OpenRefs) askLeader(ctx context.Context, ino format.Ino) (*leaderpb.OpenAnswer, error) {
	return call(ctx, o.leader, func(s *session) (*leaderpb.OpenAnswer, error) {
		return s.WhoHasOpen(ctx, &leaderpb.OpenQuery{Member: o.leader.member.Load(), Ino: uint64(ino)})
	})
}

// AddOpenRef adds an open reference to a locked inode when the operation is applied. OpenRefs.Drop removes it.
func (tx *Tx) AddOpenRef(ino format.Ino) { tx.opened = append(tx.opened, ino) }

// IsOpen reports whether any node has an open reference to an inode. The answer is exact if
// the operation holds the inode's write lock.
func (tx *Tx) IsOpen(ino format.Ino) (bool, error) {
	writeLocked := tx.holds(lock.Request{Key: inodeKey(ino), Mode: lock.Write})
	return tx.Node.OpenRefs.isOpen(tx.ctx, ino, writeLocked)
}
