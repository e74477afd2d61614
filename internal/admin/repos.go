package admin

import (
	"context"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
)

func (s *service) repoRoutes() call.Routes {
	return call.Routes{
		forward(s, agentapi.RepoStatus, func(context.Context) error { return nil }),
		forward(s, agentapi.RepoScrub, s.mayAdminister),
		forward(s, agentapi.RepoRebuild, s.mayAdminister),
		forward(s, agentapi.Collect, s.mayAdminister),
	}
}

// forward passes a method to whoever works on the repos, for a caller that permit allows.
func forward[Request, Answer any](s *service, m call.Method[Request, Answer], permit func(context.Context) error) call.Route {
	return m.Handle(func(ctx context.Context, request Request, send func(Answer) error) error {
		if err := permit(ctx); err != nil {
			return err
		}
		return m.Call(ctx, archive.Repos(s.client), request, send)
	})
}
