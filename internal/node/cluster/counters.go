package cluster

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Counters returns what this node has done since it joined. It never waits.
func (v *View) Counters() metrics.Snapshot {
	s := v.node.Counters().Snapshot(v.node.Uptime())
	s.Memory = metrics.Memory(v.node.Data.Memory.Stats())
	return s
}

// ActivityOf returns the main counters of any node. One that is not connected gives node.ErrNoMember.
func (v *View) ActivityOf(ctx context.Context, id format.MemberID) (*peerpb.Counts, error) {
	if id == v.node.ID() {
		return v.Activity(), nil
	}
	return peerpb.NewActivityClient(v.node.Leader.To(node.Route{Member: id})).Count(ctx, &emptypb.Empty{})
}

// Activity returns the main counters of this node. It never waits.
func (v *View) Activity() *peerpb.Counts {
	s := v.Counters()
	return &peerpb.Counts{
		Uptime: durationpb.New(s.Uptime), Operations: s.Operations(), Commits: s.Commits.Count,
		ReadBytes: s.BytesRead, WrittenBytes: s.BytesWritten,
		ArchivedBytes: s.Archived.Bytes, ReleasedBytes: s.Released.Bytes, StagedBytes: s.Staged.Bytes,
		RoomWaiters: uint32(s.RoomWaits.Waiting),
		Memory: &peerpb.MemoryTier{
			Size: s.Memory.Size, Limit: s.Memory.Limit, Allowed: s.Memory.Allowed, Hits: s.Memory.Hits, Misses: s.Memory.Misses,
		},
	}
}

// Register adds the service that other nodes' ActivityOf calls.
func (v *View) Register(services grpc.ServiceRegistrar) {
	peerpb.RegisterActivityServer(services, activityServer{view: v})
}

type activityServer struct {
	peerpb.UnimplementedActivityServer
	view *View
}

func (s activityServer) Count(context.Context, *emptypb.Empty) (*peerpb.Counts, error) {
	return s.view.Activity(), nil
}
