package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) quotaRoutes() call.Routes { return nil }
