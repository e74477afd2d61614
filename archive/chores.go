package archive

import (
	"github.com/scout-archive/scout/internal/call"
)

// chores is the state of what an agent does besides copying and staging.
type chores struct{}

func (s *session) startChores() {
	if !s.isDrill() {
		s.tasks.Go(s.keepNamespace)
	}
}

func (s *session) choreRoutes() call.Routes { return nil }

// isDrill reports whether the volume may only read its repos.
func (s *session) isDrill() bool {
	owner, err := s.client.Catalog().Owner(s.ctx)
	return err == nil && owner.Drill
}
