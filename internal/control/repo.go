package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) repoRoutes() call.Routes { return nil }
