package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) garbageRoutes() call.Routes { return nil }
