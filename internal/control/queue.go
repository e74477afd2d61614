package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) queueRoutes() call.Routes { return nil }
