package agent

import (
	"context"

	"github.com/scout-archive/scout/archive/internal/gc"
	"github.com/scout-archive/scout/archive/internal/upkeep"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Serve implements core.Agent.
func (a *Agent) Serve(ctx context.Context, method string, request []byte, send func(answer []byte) error) error {
	return a.serve(ctx, func(ctx context.Context, s *session) error { return s.routes().Serve(ctx, method, request, send) })
}

// routes are all the methods of package agentapi.
func (s *session) routes() call.Routes {
	return append(s.repoRoutes(),
		agentapi.Prestage.HandleOne(s.wakePrestaging),
		agentapi.MakeRoom.HandleOne(s.space.MakeRoom),
		agentapi.MakeRoomToRead.HandleOne(s.space.MakeRoomToRead),
		agentapi.ArchiveHealth.HandleOne(s.watch.Health),
	)
}

// repoRoutes need neither the stager nor the copier.
func (s *session) repoRoutes() call.Routes {
	k := upkeep.Keeper{Policies: s.policies}
	return call.Routes{
		agentapi.ConfirmCopies.HandleOne(s.confirmCopies),
		agentapi.RepoStatus.Handle(k.Status),
		agentapi.RepoScrub.Handle(func(ctx context.Context, q agentapi.UpkeepRequest, send func(agentapi.UpkeepEvent) error) error {
			defer s.scheduler.GiveWay(format.JobScrub, q.Repo)()
			return k.Scrub(ctx, q, send)
		}),
		agentapi.RepoRebuild.Handle(func(ctx context.Context, q agentapi.UpkeepRequest, send func(agentapi.UpkeepEvent) error) error {
			defer s.scheduler.GiveWay(format.JobRebuild, q.Repo)()
			return k.Rebuild(ctx, q, send)
		}),
		agentapi.Collect.Handle(func(ctx context.Context, q agentapi.CollectRequest, send func(agentapi.Collected) error) error {
			defer s.scheduler.GiveWay(format.JobGC, q.Repo)()
			return s.collect(ctx, q, send)
		}),
	}
}

func (s *session) collect(ctx context.Context, request agentapi.CollectRequest, report func(agentapi.Collected) error) error {
	p, err := s.policies.Current(ctx)
	if err != nil {
		return err
	}
	return (&gc.Job{CollectRequest: request, Journal: s.journal(p), Guard: s.guard, Report: report}).Run(ctx)
}
