package agent

import (
	"context"
	"errors"
	"fmt"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/archive/internal/health"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Register implements member.Agent.
func (a *Agent) Register(services grpc.ServiceRegistrar) {
	agentpb.RegisterAgentServer(services, server{agent: a})
	agentpb.RegisterReposServer(services, reposServer{inSession: a.serve})
	agentpb.RegisterFixityServer(services, fixityServer{repos: reposServer{inSession: a.serve}})
}

// A server answers other nodes' requests to move file data.
type server struct {
	agentpb.UnimplementedAgentServer
	agent *Agent
}

func (s server) Stage(ctx context.Context, in *agentpb.StageRequest) (*agentpb.Outcomes, error) {
	ctx = inode.WithRequester(ctx, inode.Requester{UID: in.Uid})
	ctx = inode.WithStageReason(ctx, inode.StageReason(in.Reason))
	failure := s.agent.serve(ctx, func(ctx context.Context, s *session) error {
		return s.stager.Range(ctx, format.Ino(in.Ino), format.Run{Offset: in.Offset, Length: in.Length})
	})
	return agentpb.NewOutcomes([]error{failure}), ctx.Err()
}

func (s server) StageFiles(ctx context.Context, in *agentpb.FilesRequest) (*agentpb.Outcomes, error) {
	return s.serveFiles(ctx, in, func(ctx context.Context, s *session, inos []format.Ino) ([]error, error) {
		return s.prestager.stageFiles(ctx, inos)
	})
}

func (s server) Archive(ctx context.Context, in *agentpb.FilesRequest) (*agentpb.Outcomes, error) {
	return s.serveFiles(ctx, in, func(ctx context.Context, s *session, inos []format.Ino) ([]error, error) {
		failures, err := s.worker.ArchiveNow(ctx, inos)
		if err != nil {
			return nil, err
		}
		return failures, s.backUpMetadata(ctx, failures)
	})
}

// serveFiles does some work that has a failure, or nil, for each file.
func (s server) serveFiles(ctx context.Context, in *agentpb.FilesRequest, work func(context.Context, *session, []format.Ino) ([]error, error)) (*agentpb.Outcomes, error) {
	if len(in.Inos) > agentpb.MaxFiles {
		return nil, fmt.Errorf("the archive agent cannot take %d files at once; run the same version on every node", len(in.Inos))
	}
	var failures []error
	err := s.agent.serve(inode.WithRequester(ctx, inode.Requester{UID: in.Uid}), func(ctx context.Context, s *session) (err error) {
		failures, err = work(ctx, s, rpc.Numbers[format.Ino](in.Inos))
		return err
	})
	return agentpb.NewOutcomes(failures), agentpb.FileFailure(err).Err()
}

func (server) Wait(ctx context.Context, _ *emptypb.Empty) (*emptypb.Empty, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func (s server) MakeRoom(ctx context.Context, in *agentpb.RoomRequest) (*agentpb.Room, error) {
	out := &agentpb.Room{}
	err := s.agent.serve(ctx, func(ctx context.Context, s *session) (err error) {
		makeRoom := s.releaser.MakeRoom
		if in.ToRead {
			makeRoom = s.releaser.MakeRoomToRead
		}
		out.Made, err = makeRoom(ctx, in.Bytes)
		return err
	})
	return out, err
}

func (s server) Prestage(ctx context.Context, _ *emptypb.Empty) (*emptypb.Empty, error) {
	return &emptypb.Empty{}, s.agent.serve(ctx, func(_ context.Context, s *session) error {
		wakeUp(s.prestager.wakeQueues)
		wakeUp(s.prestager.wakeLists)
		return nil
	})
}

func (s server) GetHealth(ctx context.Context, in *agentpb.HealthRequest) (out *agentpb.Health, err error) {
	err = s.agent.serve(ctx, func(ctx context.Context, s *session) (err error) {
		out, err = s.monitor.Health(ctx, in.MaxAge.AsDuration())
		return err
	})
	return out, err
}

// Health asks an agent for the state of the archive, as measured within maxAge if
// that can soon be had. With no agent it measures the backlog, and leaves out the repos.
func Health(ctx context.Context, m *member.Member, maxAge time.Duration) (*agentpb.Health, error) {
	h, err := m.Agents.Agent(node.Route{}).GetHealth(ctx, &agentpb.HealthRequest{MaxAge: durationpb.New(maxAge)})
	if !errors.Is(err, node.ErrNoAgent) {
		return h, err
	}
	backlog, err := health.MeasureBacklog(ctx, m.Catalog)
	return &agentpb.Health{Backlog: backlog}, err
}
