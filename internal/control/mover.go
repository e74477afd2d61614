package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) moverRoutes() call.Routes { return nil }
