package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) findRoutes() call.Routes { return nil }
