package agent

import (
	"context"
	"errors"
	"time"

	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Serve implements recall.Agent.
func (a *Agent) Serve(ctx context.Context, method string, request []byte, send func(answer []byte) error) error {
	return a.serve(ctx, func(ctx context.Context, s *session) error { return s.routes().Serve(ctx, method, request, send) })
}

// routes are all the methods of package agentapi.
func (s *session) routes() call.Routes {
	return append(s.repoRoutes(),
		agentapi.Prestage.HandleOne(s.wakePrestaging),
		agentapi.MakeRoom.HandleOne(s.releaser.MakeRoom),
		agentapi.MakeRoomToRead.HandleOne(s.releaser.MakeRoomToRead),
		agentapi.ArchiveHealth.HandleOne(s.monitor.Health),
	)
}

// repoRoutes need neither the stager nor the copier.
func (s *session) repoRoutes() call.Routes {
	return call.Routes{
		agentapi.ConfirmCopies.HandleOne(s.confirmCopies),
		agentapi.RepoStatus.Handle(s.monitor.Status),
		agentapi.RepoScrub.Handle(func(ctx context.Context, q agentapi.UpkeepRequest, send func(agentapi.UpkeepEvent) error) error {
			defer s.scheduler.Preempt(format.JobScrub, q.Repo)()
			return s.scrub.Scrub(ctx, q, send)
		}),
		agentapi.RepoRebuild.Handle(func(ctx context.Context, q agentapi.UpkeepRequest, send func(agentapi.UpkeepEvent) error) error {
			defer s.scheduler.Preempt(format.JobRebuild, q.Repo)()
			return s.scrub.Rebuild(ctx, q, send)
		}),
		agentapi.Collect.Handle(func(ctx context.Context, q agentapi.CollectRequest, send func(agentapi.Collected) error) error {
			defer s.scheduler.Preempt(format.JobGC, q.Repo)()
			return s.gc.Collect(ctx, q, send)
		}),
	}
}

// Stage implements recall.Agent.
func (a *Agent) Stage(ctx context.Context, ino format.Ino, offset, length uint64) error {
	return a.serve(ctx, func(ctx context.Context, s *session) error {
		return s.stager.Range(ctx, ino, format.Run{Offset: offset, Length: length})
	})
}

// StageFiles implements recall.Agent.
func (a *Agent) StageFiles(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	err = a.serve(ctx, func(ctx context.Context, s *session) (err error) {
		failures, err = s.prestager.stageFiles(ctx, inos)
		return err
	})
	return failures, err
}

// Archive implements recall.Agent.
func (a *Agent) Archive(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	err = a.serve(ctx, func(ctx context.Context, s *session) (err error) {
		if failures, err = s.worker.ArchiveNow(ctx, inos); err != nil {
			return err
		}
		return s.backUpMetadata(ctx, failures)
	})
	return failures, err
}

// wakePrestaging serves agentapi.Prestage.
func (s *session) wakePrestaging(context.Context, call.None) (call.None, error) {
	wakeUp(s.prestager.wakeQueues)
	wakeUp(s.prestager.wakeLists)
	return call.None{}, nil
}

// Repos returns the call.Transport for work on the repos. An agent does it. With
// none running this node does, which must then be able to reach them.
func Repos(c *member.Member) call.Transport {
	return func(ctx context.Context, method string, request []byte, each func([]byte) error) error {
		err := c.Agents.AskAgent(ctx, method, request, each)
		if errors.Is(err, node.ErrNoAgent) {
			return New(nil).newSession(ctx, c).repoRoutes().Serve(ctx, method, request, each)
		}
		return err
	}
}

// Health asks an agent for the state of the archive, as measured within maxAge if
// that can soon be had. With no agent it measures the backlog, and leaves out the repos.
func Health(ctx context.Context, c *member.Member, maxAge time.Duration) (agentapi.Health, error) {
	h, err := agentapi.ArchiveHealth.Last(ctx, c.Agents.AskAgent, agentapi.HealthRequest{MaxAge: maxAge})
	if errors.Is(err, node.ErrNoAgent) {
		h.Backlog, err = c.Catalog.Backlog.Measure(ctx)
	}
	return h, err
}
