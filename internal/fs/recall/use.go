package recall

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/config/coolness"
	"github.com/scout-archive/scout/internal/fs/heat"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Use is how an agent learns, from each node, which files are open or held. With
// take it also gets the opens since they were last taken. It takes no lock.
func (c *Agents) Use(ctx context.Context, take bool) ([]heat.Use, error) {
	return cluster.Poll(ctx, c.cluster, func(ctx context.Context, peer rpc.Relay) (heat.Use, error) {
		answer, err := peerpb.NewFilesClient(peer).GetUse(ctx, &peerpb.UseRequest{Take: take})
		return decodeUse(answer), err
	})
}

// Opened says of each file whether any node has had it open since a time. Nodes
// remember their last 65,536 files, and none that were empty. It takes no lock.
// Clocks differ, so each node counts back from when the question reaches it, and
// misses a close that came sooner after since than the question took to travel.
func (c *Agents) Opened(ctx context.Context, inos []format.Ino, since time.Time) ([]bool, error) {
	request := &peerpb.OpenedRequest{Inos: rpc.Numbers[uint64](inos), Within: durationpb.New(time.Since(since))}
	answers, err := cluster.Poll(ctx, c.cluster, func(ctx context.Context, peer rpc.Relay) ([]bool, error) {
		answer, err := peerpb.NewFilesClient(peer).OpenedWithin(ctx, request)
		return answer.GetOpened(), err
	})
	opened := make([]bool, len(inos))
	for _, answer := range answers {
		for i := range min(len(answer), len(opened)) {
			opened[i] = opened[i] || answer[i]
		}
	}
	return opened, err
}

// Register adds the service that tells other nodes how this one uses files.
func (c *Agents) Register(services grpc.ServiceRegistrar) {
	peerpb.RegisterFilesServer(services, filesServer{heat: c.store.Heat})
}

type filesServer struct {
	peerpb.UnimplementedFilesServer
	heat *heat.Tracker
}

func (s filesServer) GetUse(_ context.Context, in *peerpb.UseRequest) (*peerpb.Use, error) {
	return encodeUse(s.heat.Use(in.Take)), nil
}

func (s filesServer) GetTurns(context.Context, *emptypb.Empty) (*peerpb.Turns, error) {
	out := &peerpb.Turns{}
	for _, t := range s.heat.Turns() {
		out.Turns = append(out.Turns, &peerpb.Turn{Ino: uint64(t.Ino), Bytes: t.Bytes})
	}
	return out, nil
}

func (s filesServer) OpenedWithin(_ context.Context, in *peerpb.OpenedRequest) (*peerpb.Opened, error) {
	return &peerpb.Opened{Opened: s.heat.OpenWithin(rpc.Numbers[format.Ino](in.Inos), in.Within.AsDuration())}, nil
}

func encodeUse(u heat.Use) *peerpb.Use {
	out := &peerpb.Use{
		Open: rpc.Numbers[uint64](u.Open), Held: rpc.Numbers[uint64](u.Held), Needed: rpc.Numbers[uint64](u.Needed), Waiting: u.Waiting,
	}
	for ino, h := range u.Histories {
		out.Histories = append(out.Histories, &peerpb.History{
			Ino: uint64(ino), Opens: h.Opens, Visits: h.Visits, First: h.First, Last: h.Last, Busy: h.Busy,
		})
	}
	return out
}

func decodeUse(in *peerpb.Use) heat.Use {
	u := heat.Use{
		Open: rpc.Numbers[format.Ino](in.GetOpen()), Held: rpc.Numbers[format.Ino](in.GetHeld()), Needed: rpc.Numbers[format.Ino](in.GetNeeded()),
		Waiting: in.GetWaiting(), Histories: map[format.Ino]coolness.History{},
	}
	for _, h := range in.GetHistories() {
		u.Histories[format.Ino(h.Ino)] = coolness.History{Opens: h.Opens, Visits: h.Visits, First: h.First, Last: h.Last, Busy: h.Busy}
	}
	return u
}
