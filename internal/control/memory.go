package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) memoryRoutes() call.Routes { return nil }
