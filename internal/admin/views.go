package admin

import (
	"cmp"
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

var errNoAnswer = errors.New("no answer came in time")

func withTimeout(ctx context.Context, request *controlpb.ViewRequest) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, request.Timeout.AsDuration(), errNoAnswer)
}

func (s *Service) ViewCluster(ctx context.Context, request *controlpb.ViewRequest) (*controlpb.ClusterView, error) {
	ctx, cancel := withTimeout(ctx, request)
	defer cancel()
	m := s.member
	v := &controlpb.ClusterView{Volume: m.Volume.ID.String(), Self: uint64(m.Node.ID()), Memory: m.Cluster.Activity().Memory}
	status, err := m.Cluster.Status(ctx)
	if err != nil {
		v.Error = cmp.Or(m.Node.Leader.Err(), context.Cause(ctx), err).Error()
		v.Hung = m.Node.PathFailure() != nil
		return v, nil
	}
	addStatus(v, &status)
	alarms, _ := m.Coordinator.Alarms(ctx) // without etcd there is soon no leader, which says why
	v.Alarms = words[string](alarms)
	return v, nil
}

func addStatus(v *controlpb.ClusterView, s *cluster.Status) {
	v.Leader, v.Term = uint64(s.Leader), s.Term
	v.Meta = &controlpb.Space{Total: s.Meta.Total, Free: s.Meta.Free}
	v.Data = &controlpb.Space{Total: s.Data.Total, Free: s.Data.Free}
	v.Segments, v.Level0, v.Damaged = uint64(s.Segments), uint32(s.Level0), s.Damaged
	v.Compactions, v.Requests = s.Compactions, s.Requests
	v.AgentRequests, v.Waiters = uint32(s.AgentRequests), uint32(s.Waiters)
	v.LongestRead, v.LongestLock = durationpb.New(s.LongestRead), durationpb.New(s.LongestLock)
	for _, n := range s.Nodes {
		v.Nodes = append(v.Nodes, &controlpb.Node{
			Id: uint64(n.ID), Host: n.Host, Pid: uint32(n.PID), Mount: n.Mount, Agent: n.Agent,
			Connected: n.Connected, Silence: durationpb.New(n.Silence), Hung: n.Hung, Lost: n.Lost,
		})
	}
}

func (s *Service) ViewArchive(ctx context.Context, request *controlpb.ViewRequest) (*controlpb.ArchiveView, error) {
	if hung := s.member.Node.PathFailure(); hung != nil {
		return &controlpb.ArchiveView{Error: hung.Error()}, nil // No timeout would end a read of the device.
	}
	ctx, cancel := withTimeout(ctx, request)
	defer cancel()
	v := &controlpb.ArchiveView{}
	if err := s.measureArchive(ctx, request.MaxAge.AsDuration(), v); err != nil {
		v.Error = cmp.Or(context.Cause(ctx), err).Error()
	}
	if backlog := v.Health.GetBacklog(); backlog != nil && !CallerOf(ctx).Administers() {
		backlog.Cause = "" // it may name a file
	}
	return v, nil
}

// measureArchive begins with the parts that need no agent, which a view so has even if it fails.
func (s *Service) measureArchive(ctx context.Context, maxAge time.Duration, v *controlpb.ArchiveView) (err error) {
	v.StagingReserve, err = s.member.Cluster.StagingReserve(ctx)
	if err != nil {
		return err
	}
	device, err := s.member.Files.Device.State(ctx)
	if err != nil {
		return err
	}
	v.Device = deviceData(&device)
	v.Clock, err = s.viewClock(ctx)
	if err != nil {
		return err
	}
	l, err := s.member.Files.Deletions.MetaLeftovers(ctx)
	if err != nil {
		return err
	}
	v.Leftovers = &controlpb.Leftovers{Deletions: l.Deletions, AwaitAgent: l.AwaitAgent, AwaitRepo: l.AwaitRepo, Trash: l.Trash}
	q, err := s.member.Catalog.StageQueue.Measure(ctx)
	if err != nil {
		return err
	}
	health, err := archive.Health(ctx, s.member, maxAge)
	if err != nil {
		return err
	}
	v.Health = health
	v.Stages = &controlpb.StageQueue{Files: q.Files, Bytes: q.Bytes, Failing: q.Failing, Oldest: rpc.Timestamp(q.Oldest), Capped: q.Capped}
	return nil
}
