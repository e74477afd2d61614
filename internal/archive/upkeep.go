package archive

import (
	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/archive/upkeep"
	"github.com/scout-archive/scout/internal/call"
)

func (s *session) upkeepRoutes() call.Routes {
	k := upkeep.Keeper{Policies: s.policies}
	return call.Routes{agentapi.RepoStatus.Handle(k.Status), agentapi.RepoScrub.Handle(k.Scrub), agentapi.RepoRebuild.Handle(k.Rebuild)}
}
