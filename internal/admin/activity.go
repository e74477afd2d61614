package admin

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxWaits is more than a screen has lines.
const maxWaits = 200

func (s *Service) ViewActivity(ctx context.Context, request *controlpb.ViewRequest) (*controlpb.ActivityView, error) {
	ctx, cancel := withTimeout(ctx, request)
	defer cancel()
	v := &controlpb.ActivityView{}
	var counting sync.WaitGroup
	counting.Go(func() { v.Counts = s.countAll(ctx) })
	if err := s.listWaits(ctx, v); err != nil {
		v.Error = cmp.Or(context.Cause(ctx), err).Error()
	}
	counting.Wait()
	return v, nil
}

func (s *Service) countAll(ctx context.Context) map[uint64]*peerpb.Counts {
	all := map[uint64]*peerpb.Counts{}
	status, _ := s.member.Cluster.Status(ctx) // listWaits meets the same error
	var mu sync.Mutex
	var asking sync.WaitGroup
	for _, n := range status.Nodes {
		asking.Go(func() {
			if counts, err := s.member.Cluster.ActivityOf(ctx, n.ID); err == nil {
				mu.Lock()
				defer mu.Unlock()
				all[uint64(n.ID)] = counts
			}
		})
	}
	asking.Wait()
	return all
}

func (s *Service) listWaits(ctx context.Context, v *controlpb.ActivityView) error {
	waits, count, err := s.member.Cluster.LockWaits(ctx)
	v.LockWaits = uint32(count)
	if err != nil {
		return err
	}
	work := newWaiting(ctx, s.member)
	readers, err := work.readers()
	if err != nil {
		return err
	}
	for _, r := range readers {
		waits = append(waits, cluster.LockWait{Lock: controlpb.WaitData, Ino: r.Ino, Node: r.Node, PID: r.PID, Waited: max(time.Since(r.Since), 0)})
	}
	slices.SortStableFunc(waits, func(a, b cluster.LockWait) int { return cmp.Compare(b.Waited, a.Waited) })
	var inos []format.Ino
	for _, w := range waits[:min(len(waits), maxWaits)] {
		inos = append(inos, w.Ino)
		v.Waits = append(v.Waits, &controlpb.Wait{
			Kind: w.Lock, Mode: w.Mode, Ino: uint64(w.Ino), Node: uint64(w.Node), Pid: w.PID,
			Holders: rpc.Numbers[uint64](w.Holders), HolderPid: w.HolderPID, Waited: durationpb.New(w.Waited),
		})
	}
	paths, err := listingSession(ctx, s.member.Files).Query().RecentPaths(ctx, inos)
	for i, path := range paths {
		if inos[i] != 0 {
			v.Waits[i].Path = path.String()
		}
	}
	return err
}
