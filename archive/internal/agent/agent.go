// Package agent schedules the archive's jobs, and serves other nodes' requests for them.
//
// The agent is a node without a mount, and keeps nothing outside the volume. None
// of its jobs waits for another:
//
//   - It follows the index of changes, and leaves a task for each file that the
//     rules want copied. The cursor moves on whatever becomes of the file.
//   - It does the tasks as they fall due. One that fails is tried again later.
//   - It answers the requests of other nodes: to archive now, and to stage.
//   - It stages files before they are read: from users' queues, ahead of the
//     readers of lists, and on schedules.
//   - It releases files when the device is short of room.
//   - It keeps the namespace in the repos, and watches their components.
//   - It rebuilds, collects, repacks and scrubs the repos, as [upkeep] says.
//
// It can be killed at any moment. A copy counts only once its objects are
// durable and its records committed, and a task goes only after that.
//
// Several agents may run. The oldest follows the index; all do tasks, which they
// share out by claims in etcd; and the leader spreads requests to stage over them
// by object. None of that is needed for safety: the catalogue refuses the second
// of two copies.
package agent

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/release"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/archive/internal/upkeep"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An Agent is a core.Agent. Give it to core.Join, and then call Run.
type Agent struct {
	log    *slog.Logger
	tuning tuning

	mu      sync.Mutex
	running *session
	started chan struct{} // closed, and replaced, by each Run
}

// tuning is what tests vary.
type tuning struct {
	// poll is the time between looks at the index, and before a task's second try.
	poll time.Duration
	// turn is how long tasks that fell due together may keep later ones waiting.
	turn time.Duration
	// patience is how long a reader waits for repos that send nothing.
	patience time.Duration
	claim    func(*cluster.View, context.Context, string) (release func(), err error)
	open     func(config.Repo, repo.Identity) (repo.Repo, error)
}

// New returns an agent, which holds requests until it runs.
func New(log *slog.Logger) *Agent {
	return &Agent{
		log: cmp.Or(log, slog.Default()), started: make(chan struct{}),
		tuning: tuning{poll: time.Second, turn: 30 * time.Second, patience: stager.DefaultPatience},
	}
}

// A session is one Run.
type session struct {
	tuning
	ctx       context.Context
	client    *member.Member
	log       *slog.Logger
	policies  *policy.Source
	stager    *stager.Stager
	copier    *copier.Copier
	space     *release.Keeper
	watch     *upkeep.Watch
	guard     *confirm.Guard
	scheduler *upkeep.Scheduler
	claims    claims
	// etcdFailed is when a claim last could not be made.
	etcdFailed atomic.Pointer[time.Time]
	// wake tells the worker that there are new tasks.
	wake  chan struct{}
	tasks sync.WaitGroup
	prestaging
}

func (a *Agent) newSession(ctx context.Context, c *member.Member) *session {
	s := &session{
		tuning: a.tuning, ctx: ctx, client: c, log: a.log, wake: make(chan struct{}, 1),
		prestaging: prestaging{wakeQueues: make(chan struct{}, 1), wakeLists: make(chan struct{}, 1)},
		policies:   &policy.Source{Client: c, Open: a.tuning.open},
	}
	s.guard = &confirm.Guard{Policies: s.policies}
	s.scheduler = &upkeep.Scheduler{Policies: s.policies, Collect: s.collect, Spawn: s.tasks.Go, Log: s.log}
	s.space = &release.Keeper{Client: c, Policies: s.policies, Guard: s.guard, Follow: s.follow, Archive: s.archiveNow, Log: s.log}
	s.watch = upkeep.NewWatch(ctx, s.policies, s.tasks.Go, s.log)
	return s
}

// start begins every job that runs unasked.
func (s *session) start() {
	copied := make(chan struct{}, 1)
	s.tasks.Go(func() { s.loop("read the queues of files to stage", s.wakeQueues, s.serveQueues) })
	s.tasks.Go(func() { s.repeat("read the lists of files to stage", s.wakeLists, s.watchLists) })
	s.tasks.Go(func() { s.repeat("stage on schedule", nil, s.runSchedules) })
	s.tasks.Go(func() {
		s.repeat("release files to make room", copied, func() (bool, error) { return false, s.space.Release(s.ctx) })
	})
	s.tasks.Go(s.keepWatch)
	if owner, err := s.client.Catalog.Objects.Owner(s.ctx); err == nil && owner.Drill {
		return // the volume may only read its repos
	}
	s.tasks.Go(func() { s.repeat("follow the changes", nil, s.follow) })
	s.tasks.Go(func() { s.loop("archive the files that are due", s.wake, s.work) })
	s.tasks.Go(s.keepNamespace)
	s.tasks.Go(func() {
		s.repeat("begin the upkeep of the repos", nil, func() (bool, error) { return false, s.scheduler.BeginDue(s.ctx) })
	})
	s.tasks.Go(func() {
		s.loop("archive files to make room", nil, func() (more bool, err error) {
			if more, err = s.space.Hurry(s.ctx); more {
				nudge(copied)
			}
			return more, err
		})
	})
}

// Run works through c until ctx ends, and then returns nil with all its calls
// on c finished. It returns sooner, with the cause, only if c fails.
func (a *Agent) Run(ctx context.Context, c *member.Member) error {
	return a.run(ctx, c, (*session).start)
}

// run answers requests, beside whatever start begins.
func (a *Agent) run(ctx context.Context, c *member.Member, start func(*session)) error {
	inner, stop := context.WithCancel(ctx)
	defer stop()
	s := a.newSession(inner, c)
	s.stager = stager.New(inner, s.policies, s.patience, a.log)
	s.copier = copier.New(c, s.stager, s.guard)
	if !a.replace(nil, s) {
		return errors.New("the archive agent is already running")
	}
	start(s)
	select {
	case <-ctx.Done():
	case <-c.Done():
	}
	a.replace(s, nil)
	stop()
	s.tasks.Wait()
	s.stager.Wait()
	if ctx.Err() != nil {
		return nil
	}
	return c.Err()
}

func (a *Agent) replace(old, next *session) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.running != old {
		return false
	}
	close(a.started)
	a.running, a.started = next, make(chan struct{})
	return true
}

// serve runs a request in a session. One that the session's end cuts short is
// not answered: when this node leaves, the leader asks the next agent.
func (a *Agent) serve(ctx context.Context, request func(context.Context, *session) error) error {
	for {
		a.mu.Lock()
		s, changed := a.running, a.started
		if s != nil {
			s.tasks.Add(1)
		}
		a.mu.Unlock()
		if s != nil {
			err := s.serve(ctx, request)
			if !s.ended() {
				return err
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *session) serve(ctx context.Context, request func(context.Context, *session) error) error {
	defer s.tasks.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	return request(ctx, s)
}

func (s *session) ended() bool { return s.ctx.Err() != nil || s.client.Err() != nil }

// Stage implements core.Agent.
func (a *Agent) Stage(ctx context.Context, ino format.Ino, offset, length uint64) error {
	return a.serve(ctx, func(ctx context.Context, s *session) error {
		return s.stager.Range(ctx, ino, format.Run{Offset: offset, Length: length})
	})
}

// StageFiles implements core.Agent.
func (a *Agent) StageFiles(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	err = a.serve(ctx, func(ctx context.Context, s *session) (err error) {
		failures, err = s.stageFiles(ctx, inos)
		return err
	})
	return failures, err
}

// Archive implements core.Agent.
func (a *Agent) Archive(ctx context.Context, inos []format.Ino) (failures []error, err error) {
	err = a.serve(ctx, func(ctx context.Context, s *session) (err error) {
		if failures, err = s.archiveNow(ctx, inos); err != nil {
			return err
		}
		return s.storeNamespace(ctx, failures)
	})
	return failures, err
}
