package archive

import (
	"context"

	"github.com/scout-archive/scout/internal/call"
)

type chores struct{}

func (s *session) startChores() {}

func (s *session) choreRoutes() call.Routes { return nil }

func (s *session) storeNamespace(context.Context, []error) error { return nil }

// isDrill reports whether the volume may only read its repos.
func (s *session) isDrill() bool {
	owner, err := s.client.Catalog().Owner(s.ctx)
	return err == nil && owner.Drill
}
