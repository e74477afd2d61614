package admin

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxWaits is more than a screen has lines.
const maxWaits = 200

// WaitData is the For of a program that waits for offline data.
const WaitData = "data"

// An ActivityView is what the nodes are doing.
type ActivityView struct {
	// Counts lacks the nodes that did not answer.
	Counts map[format.MemberID]metrics.Snapshot
	// Waits is the longest of those that the caller may see, longest first.
	Waits []Wait
	// LockWaits is how many wait for a lock in all.
	LockWaits int
	// Error says why the waits are not known.
	Error string
}

// A Wait is for a lock, or if its Lock is WaitData, for offline data.
type Wait struct {
	cluster.LockWait
	// Path is from the root of the volume; empty if the file has no name that the caller may see.
	Path string
}

func (s *service) viewActivity(ctx context.Context, request ViewRequest) (v ActivityView, _ error) {
	ctx, cancel := request.limit(ctx)
	defer cancel()
	var counting sync.WaitGroup
	counting.Go(func() { v.Counts = s.countAll(ctx) })
	if err := s.listWaits(ctx, &v); err != nil {
		v.Error = cmp.Or(context.Cause(ctx), err).Error()
	}
	counting.Wait()
	return v, nil
}

func (s *service) countAll(ctx context.Context) map[format.MemberID]metrics.Snapshot {
	counts := map[format.MemberID]metrics.Snapshot{}
	status, _ := s.client.Cluster.Status(ctx) // listWaits meets the same error
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, n := range status.Nodes {
		asking.Go(func() {
			if counted, err := s.client.Cluster.CountersOf(ctx, n.ID); err == nil {
				mu.Lock()
				defer mu.Unlock()
				counts[n.ID] = counted
			}
		})
	}
	asking.Wait()
	return counts
}

func (s *service) listWaits(ctx context.Context, v *ActivityView) error {
	w := newWaiting(ctx, s.client)
	waits, count, err := s.client.Cluster.LockWaits(ctx)
	v.LockWaits = count
	if err != nil {
		return err
	}
	readers, err := w.readers()
	if err != nil {
		return err
	}
	for _, r := range readers {
		waits = append(waits, cluster.LockWait{Lock: WaitData, Ino: r.Ino, Node: r.Node, PID: r.PID, Waited: max(time.Since(r.Since), 0)})
	}
	slices.SortStableFunc(waits, func(a, b cluster.LockWait) int { return cmp.Compare(b.Waited, a.Waited) })
	for _, wait := range waits[:min(len(waits), maxWaits)] {
		v.Waits = append(v.Waits, Wait{LockWait: wait})
	}
	return w.name(v.Waits)
}

func (w *waiting) name(waits []Wait) error {
	inos := make([]format.Ino, len(waits))
	for i := range waits {
		inos[i] = waits[i].Ino
	}
	paths, err := listingSession(w.ctx, w.client.Files).Query().RecentPaths(w.ctx, inos)
	for i, path := range paths {
		if inos[i] != 0 {
			waits[i].Path = path.String()
		}
	}
	return err
}
