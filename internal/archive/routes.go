package archive

import (
	"context"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/archive/collect"
	"github.com/scout-archive/scout/internal/archive/upkeep"
	"github.com/scout-archive/scout/internal/call"
	"github.com/scout-archive/scout/internal/core"
)

// Serve implements core.Agent.
func (a *Agent) Serve(ctx context.Context, method string, request []byte, send func(answer []byte) error) error {
	return a.serve(ctx, func(ctx context.Context, s *session) error { return s.routes().Serve(ctx, method, request, send) })
}

// ServeOnce is Agent.Serve for a node that is no agent. It knows the methods
// that work on repos, which this host must be able to reach.
func ServeOnce(ctx context.Context, c *core.Client, method string, request []byte, send func(answer []byte) error) error {
	return New(Options{}).newSession(ctx, c).repoRoutes().Serve(ctx, method, request, send)
}

// routes are all the methods of package agentapi.
func (s *session) routes() call.Routes {
	return append(s.repoRoutes(),
		agentapi.Prestage.HandleOne(s.wakePrestaging),
		agentapi.MakeRoom.HandleOne(s.space.MakeRoom),
		agentapi.ArchiveHealth.HandleOne(s.watch.Health),
	)
}

// repoRoutes need neither the stager nor the copier.
func (s *session) repoRoutes() call.Routes {
	k := upkeep.Keeper{Policies: s.policies}
	return call.Routes{
		agentapi.RepoStatus.Handle(k.Status),
		agentapi.RepoScrub.Handle(k.Scrub),
		agentapi.RepoRebuild.Handle(k.Rebuild),
		agentapi.Collect.Handle(s.collect),
	}
}

func (s *session) collect(ctx context.Context, request agentapi.CollectRequest, report func(agentapi.Collected) error) error {
	p, err := s.policies.Current(ctx)
	if err != nil {
		return err
	}
	return (&collect.Job{CollectRequest: request, Journal: s.journal(p), Report: report}).Run(ctx)
}
