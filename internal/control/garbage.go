package control

import (
	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/call"
)

func (s *service) garbageRoutes() call.Routes {
	return call.Routes{forward(s, agentapi.Collect, s.mayAdminister)}
}
