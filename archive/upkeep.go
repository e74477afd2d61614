package archive

import "github.com/scout-archive/scout/internal/call"

func (s *session) upkeepRoutes() call.Routes { return nil }
