package agent

import (
	"context"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Repos returns a client for work on the repos. An agent does it. With
// none running this node does, which must then be able to reach them.
func Repos(m *member.Member) agentpb.ReposClient { return agentpb.NewReposClient(toAgentOrSelf(m)) }

func toAgentOrSelf(m *member.Member) rpc.Relay {
	return func(ctx context.Context, method string, request []byte, each func([]byte) error) error {
		err := m.Node.Leader.To(node.Route{})(ctx, method, request, each)
		if errors.Is(err, node.ErrNoAgent) {
			return withoutAgent(m)(ctx, method, request, each)
		}
		return err
	}
}

// withoutAgent serves each call on this node, in a session of its own.
func withoutAgent(m *member.Member) rpc.Relay {
	var services rpc.Mux
	repos := reposServer{inSession: func(ctx context.Context, work sessionWork) error {
		return work(ctx, New(nil).newSession(ctx, m))
	}}
	agentpb.RegisterReposServer(&services, repos)
	agentpb.RegisterFixityServer(&services, fixityServer{repos: repos})
	return services.Serve
}

// A reposServer does the work that needs neither the stager nor the copier.
type reposServer struct {
	agentpb.UnimplementedReposServer
	inSession func(context.Context, sessionWork) error
}

// serve refuses a request from a later release, whose unknown option could be one that spares data.
func (r reposServer) serve(ctx context.Context, request proto.Message, work sessionWork) error {
	if err := rpc.RequireKnown(request); err != nil {
		return err
	}
	return r.inSession(ctx, work)
}

func (r reposServer) Status(in *agentpb.UpkeepRequest, out agentpb.Repos_StatusServer) error {
	return r.serve(out.Context(), in, func(ctx context.Context, s *session) error {
		return s.monitor.Status(ctx, in.Repo, out.Send)
	})
}

func (r reposServer) Scrub(in *agentpb.UpkeepRequest, out agentpb.Repos_ScrubServer) error {
	return r.serve(out.Context(), in, func(ctx context.Context, s *session) error {
		defer s.scheduler.Preempt(format.JobScrub, in.Repo)()
		return s.scrub.Scrub(ctx, in, out.Send)
	})
}

func (r reposServer) Rebuild(in *agentpb.UpkeepRequest, out agentpb.Repos_RebuildServer) error {
	return r.serve(out.Context(), in, func(ctx context.Context, s *session) error {
		defer s.scheduler.Preempt(format.JobRebuild, in.Repo)()
		return s.scrub.Rebuild(ctx, in, out.Send)
	})
}

func (r reposServer) Collect(in *agentpb.CollectRequest, out agentpb.Repos_CollectServer) error {
	return r.serve(out.Context(), in, func(ctx context.Context, s *session) error {
		defer s.scheduler.Preempt(format.JobGC, in.Repo)()
		return s.gc.Collect(ctx, in, out.Send)
	})
}

func (r reposServer) Confirm(ctx context.Context, in *agentpb.ConfirmRequest) (*agentpb.Confirmation, error) {
	out := &agentpb.Confirmation{}
	err := r.serve(ctx, in, func(ctx context.Context, s *session) (err error) {
		out.Refusals, err = s.confirmCopies(ctx, in)
		return err
	})
	return out, err
}

func (r reposServer) CheckKeys(ctx context.Context, in *agentpb.UpkeepRequest) (*agentpb.KeyCheck, error) {
	out := &agentpb.KeyCheck{}
	err := r.serve(ctx, in, func(ctx context.Context, s *session) error {
		p, err := s.policies.Current(ctx)
		if err != nil {
			return err
		}
		if _, found := p.Repo(in.Repo); !found {
			return nil // it has just been dropped
		}
		status, err := p.Keys(in.Repo).Status(ctx)
		if status.Problem != nil {
			out.Problem = status.Problem.Error()
		}
		return err
	})
	return out, err
}

func (r reposServer) ReadCopy(ctx context.Context, in *agentpb.ReadCopyRequest) (*agentpb.CopyBytes, error) {
	out := &agentpb.CopyBytes{}
	err := r.serve(ctx, in, func(ctx context.Context, s *session) (err error) {
		file := format.Label{Ino: format.Ino(in.Ino), Version: format.DataVersion(in.DataVersion)}
		out.Data, err = s.scrub.ReadCopy(ctx, file, format.Run{Offset: in.Offset, Length: in.Length})
		return err
	})
	return out, err
}
