// Package agent schedules the archive's jobs, and serves other nodes' requests for them.
//
// The agent is a node without a mount, and keeps nothing outside the volume. None
// of its jobs waits for another. A session starts them all:
//
//   - The worker follows the change index, and leaves a task for each file that the
//     rules want copied. It does the tasks as they fall due, through package copier.
//     One that fails is tried again later.
//   - The prestager stages files before they are read: from users' queues, ahead of
//     the readers of lists, and on schedules. Package stager moves the data.
//   - Package release frees the device when it is short of room.
//   - Package backup keeps the metadata in the repos, and package health probes them.
//   - Package upkeep scrubs, rebuilds, collects and repacks them.
//   - Package devscrub scrubs the file data on the device.
//
// The requests of other nodes enter in server.go and the files named like it.
//
// The agent can be killed at any moment. A copy counts only once its objects are
// durable and its records committed, and a task goes only after that.
//
// Several agents may run. The oldest follows the index; all do tasks, which they
// share out by work leases in etcd; and the leader spreads requests to stage over them
// by object. None of that is needed for safety: the catalogue refuses the second
// of two copies.
package agent

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node/cluster"
)

// An Agent is a member.Agent. Give it to member.Join, and then call Run.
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
	// batchTime is how long tasks that fell due together may keep later ones waiting.
	batchTime time.Duration
	// stallTimeout is how long a reader waits for repos that send nothing.
	stallTimeout time.Duration
	takeLease    func(*cluster.View, context.Context, string) (release func(), err error)
	open         policy.OpenFunc
}

// New returns an agent, which holds requests until it runs.
func New(log *slog.Logger) *Agent {
	return &Agent{
		log: cmp.Or(log, slog.Default()), started: make(chan struct{}),
		tuning: tuning{poll: time.Second, batchTime: 30 * time.Second, stallTimeout: stager.DefaultStallTimeout},
	}
}

// Run works through m until ctx ends, and then returns nil with all its calls
// on m finished. It returns sooner, with the cause, only if m fails.
func (a *Agent) Run(ctx context.Context, m *member.Member) error {
	return a.run(ctx, m, (*session).start)
}

// run answers requests, beside whatever start begins.
func (a *Agent) run(ctx context.Context, m *member.Member, start func(*session)) error {
	inner, stop := context.WithCancel(ctx)
	defer stop()
	s := a.newSession(inner, m)
	s.addDataMovers(m)
	if !a.replace(nil, s) {
		return errors.New("the archive agent is already running")
	}
	start(s)
	select {
	case <-ctx.Done():
	case <-m.Done():
	}
	a.replace(s, nil)
	stop()
	s.tasks.Wait()
	s.stager.Wait()
	if ctx.Err() != nil {
		return nil
	}
	return m.Err()
}

func (a *Agent) replace(old, next *session) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.running != old {
		return false
	}
	close(a.started)
	a.running = next
	a.started = make(chan struct{})
	return true
}

// A sessionWork is what a request needs done.
type sessionWork func(context.Context, *session) error

// serve runs a request in a session. One that the session's end cuts short is
// not answered: when this node leaves, the leader asks the next agent.
func (a *Agent) serve(ctx context.Context, request sessionWork) error {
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
