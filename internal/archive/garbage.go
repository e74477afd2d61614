package archive

import (
	"context"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/archive/collect"
	"github.com/scout-archive/scout/internal/call"
)

func (s *session) garbageRoutes() call.Routes { return call.Routes{agentapi.Collect.Handle(s.collect)} }

func (s *session) collect(ctx context.Context, request agentapi.CollectRequest, report func(agentapi.Collected) error) error {
	p, err := s.policies.Current(ctx)
	if err != nil {
		return err
	}
	return (&collect.Job{CollectRequest: request, Journal: s.journal(p), Report: report}).Run(ctx)
}
