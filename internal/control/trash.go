package control

import "github.com/scout-archive/scout/internal/call"

func (s *service) trashRoutes() call.Routes { return nil }
