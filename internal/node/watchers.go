package node

import (
	"context"
	"errors"
	"maps"
	"sync"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Watchers are the other members that have an inode open, and want to hear of
// what this node does to it. Opening takes the inode's lock, so none is added
// while this node keeps the write lock. The list is dropped with that lock.
type Watchers struct {
	refs *OpenRefs
	ino  format.Ino

	mu sync.Mutex
	// members is nil until the leader has been asked.
	members map[format.MemberID]struct{}
}

// Watchers returns nil if no other member has an inode open. The caller holds the inode's write lock, or shares it.
func (o *OpenRefs) Watchers(ino format.Ino) *Watchers {
	o.stream.mu.Lock()
	defer o.stream.mu.Unlock()
	elsewhere := o.elsewhere[inodeKey(ino).Range()]
	if !elsewhere.Has(uint64(ino)) {
		return nil
	}
	if o.watchers[ino] == nil {
		o.watchers[ino] = &Watchers{refs: o, ino: ino}
	}
	return o.watchers[ino]
}

// dropWatchers forgets the lists whose write locks are being released. The caller holds the stream's mutex.
func (o *OpenRefs) dropWatchers(h lock.RangeRights) {
	if h.Range.Space != leaderpb.SpaceInode || len(o.watchers) == 0 {
		return
	}
	for _, m := range []lock.Mode{lock.Write, lock.Concurrent} {
		for id := range h.Rights[m].IDs(h.Range) {
			delete(o.watchers, format.Ino(id))
		}
	}
}

// Notify calls tell for all watchers at once, and returns when each has heard or
// has been expelled. tell reports whether to go on telling that one.
// The caller holds no lock.
func (w *Watchers) Notify(ctx context.Context, tell func(format.MemberID) (watching bool, err error)) error {
	defer w.refs.locks.extendUse(inodeKey(w.ino))()
	for {
		members, err := w.list(ctx)
		if err != nil {
			return err
		}
		var mu sync.Mutex
		var wg sync.WaitGroup
		for id := range members {
			wg.Go(func() {
				watching, failure := tell(id)
				if !watching && !errors.Is(failure, ErrNoMember) {
					w.remove(id)
				}
				mu.Lock()
				defer mu.Unlock()
				err = errors.Join(err, failure)
			})
		}
		wg.Wait()
		if !errors.Is(err, ErrNoMember) {
			return err
		}
		// This waits until that member is back, or has been expelled.
		if err := w.refs.leader.SyncAll(ctx); err != nil {
			return err
		}
		w.mu.Lock()
		w.members = nil
		w.mu.Unlock()
	}
}

func (w *Watchers) list(ctx context.Context) (map[format.MemberID]struct{}, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.members == nil {
		answer, err := w.refs.askLeader(ctx, w.ino)
		if err != nil {
			return nil, err
		}
		w.members = map[format.MemberID]struct{}{}
		for _, id := range answer.GetMembers() {
			w.members[format.MemberID(id)] = struct{}{}
		}
	}
	return maps.Clone(w.members), nil
}

func (w *Watchers) remove(id format.MemberID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.members, id)
}
