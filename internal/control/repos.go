package control

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/archive"
	"github.com/scout-archive/scout/internal/call"
	"github.com/scout-archive/scout/internal/core"
)

func (s *service) repoRoutes() call.Routes {
	return call.Routes{
		forward(s, agentapi.RepoStatus, func(context.Context) error { return nil }),
		forward(s, agentapi.RepoScrub, s.mayAdminister),
		forward(s, agentapi.RepoRebuild, s.mayAdminister),
		forward(s, agentapi.Collect, s.mayAdminister),
	}
}

// toRepos is the call.Transport for work on the repos. An agent does it. With
// none running this node does, so that a repo can be examined and mended without one.
func (s *service) toRepos(ctx context.Context, method string, request []byte, each func([]byte) error) error {
	err := s.client.AskAgent(ctx, method, request, each)
	if errors.Is(err, core.ErrNoAgent) {
		return archive.ServeOnce(ctx, s.client, method, request, each)
	}
	return err
}

// forward passes a method to toRepos, for a caller that permit allows.
func forward[Request, Answer any](s *service, m call.Method[Request, Answer], permit func(context.Context) error) call.Route {
	return m.Handle(func(ctx context.Context, request Request, send func(Answer) error) error {
		if err := permit(ctx); err != nil {
			return err
		}
		return m.Call(ctx, s.toRepos, request, send)
	})
}
