package admin

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/catalog/stagequeue"
	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/fs/changes"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
)

// These methods are for looking at a volume that may be stuck. They take no lock,
// make no node commit, and answer within their Patience, if only to say what did not.
const (
	ViewCluster  call.Method[ViewRequest, ClusterView]  = "view cluster"
	ViewArchive  call.Method[ViewRequest, ArchiveView]  = "view archive"
	ViewActivity call.Method[ViewRequest, ActivityView] = "view activity"
)

// A ViewRequest says how long to wait for others.
type ViewRequest struct {
	Patience time.Duration
	// MaxAge is how old the agent's measurements may be.
	MaxAge time.Duration
}

// A ClusterView is what the leader knows.
type ClusterView struct {
	Volume string
	// Self is the node that answers, and Memory its tier.
	Self   format.MemberID
	Memory metrics.Memory
	// Error says why there is no Status.
	Error string
	// Hung is set with Error if this node's path to the device hangs.
	Hung bool
	cluster.Status
	Alarms []election.Alarm
}

// An ArchiveView is the state of the copies. With no agent, it has no Repos.
type ArchiveView struct {
	// Error says why the rest is not known.
	Error string
	agentapi.Health
	Stages stagequeue.Summary
	// These two are known even if the agent does not answer.
	StagingReserve uint64
	Leftovers      changes.MetaLeftovers
}

func (s *service) overviewRoutes() call.Routes {
	return call.Routes{ViewCluster.HandleOne(s.viewCluster), ViewArchive.HandleOne(s.viewArchive), ViewActivity.HandleOne(s.viewActivity)}
}

var errNoAnswer = errors.New("no answer came in time")

func (r ViewRequest) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, r.Patience, errNoAnswer)
}

func (s *service) viewCluster(ctx context.Context, request ViewRequest) (v ClusterView, err error) {
	ctx, cancel := request.limit(ctx)
	defer cancel()
	v = ClusterView{Volume: s.client.Volume.ID.String(), Self: s.client.Node.ID(), Memory: s.client.Cluster.Counters().Memory}
	v.Status, err = s.client.Cluster.Status(ctx)
	if err != nil {
		v.Error = cmp.Or(s.client.Node.Leader.Err(), context.Cause(ctx), err).Error()
		v.Hung = s.client.Node.PathFailure() != nil
		return v, nil
	}
	v.Alarms, _ = s.client.Coordinator.Alarms(ctx) // without etcd there is soon no leader, which says why
	return v, nil
}

func (s *service) viewArchive(ctx context.Context, request ViewRequest) (v ArchiveView, err error) {
	if hung := s.client.Node.PathFailure(); hung != nil {
		return ArchiveView{Error: hung.Error()}, nil // No patience would end a read of the device.
	}
	ctx, cancel := request.limit(ctx)
	defer cancel()
	v.StagingReserve, err = s.client.Cluster.StagingReserve(ctx)
	if err == nil {
		v.Leftovers, err = s.client.Files.Deletions.MetaLeftovers(ctx)
	}
	if err == nil {
		v.Stages, err = s.client.Catalog.StageQueue.Measure(ctx)
	}
	if err == nil {
		v.Health, err = archive.Health(ctx, s.client, request.MaxAge)
	}
	if err != nil {
		return ArchiveView{Error: cmp.Or(context.Cause(ctx), err).Error(), StagingReserve: v.StagingReserve, Leftovers: v.Leftovers}, nil
	}
	if !userOf(ctx).administers() {
		v.Backlog.Cause = "" // it may name a file
	}
	return v, nil
}
