package archive

import "github.com/scout-archive/scout/internal/call"

func (s *session) garbageRoutes() call.Routes { return nil }
