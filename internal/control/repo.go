package control

import (
	"context"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/call"
)

func (s *service) repoRoutes() call.Routes {
	return call.Routes{
		forward(s, agentapi.RepoStatus, func(context.Context) error { return nil }),
		forward(s, agentapi.RepoScrub, s.mayAdminister),
		forward(s, agentapi.RepoRebuild, s.mayAdminister),
	}
}
