// Package upkeep runs scrub, rebuild, gc and repack unasked, as often as the [upkeep]
// section of the configuration says.
//
// When each job last ran, and what it left undone, is in the volume, so a restart neither
// repeats nor postpones any. A job that fails is tried again after a wait that doubles.
// Every job can be stopped at any point, and one is whenever a person's command needs its repo.
package upkeep

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/archive/internal/gc"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/scrub"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

// maxRetry is the longest wait after a job that could not do all its work.
const maxRetry = time.Hour

// A Scheduler runs the jobs as they fall due. Set all its exported fields before use.
type Scheduler struct {
	Node     *node.Node
	Objects  *objects.Table
	Policies *policy.Source
	Scrub    *scrub.Service
	GC       *gc.Collector
	// Spawn runs a job in the background.
	Spawn func(func())
	Log   *slog.Logger

	mu    sync.Mutex
	lanes map[laneName]*lane
	// commands is the requests of people that are under way. An empty repo stands for all.
	commands []*laneName
}

// A repo has two lanes, which each run one job at a time: one for scrub, which can
// take weeks and changes nothing, and one for the jobs that change the repo.
type laneName struct {
	repo  string
	scrub bool
}

func laneOf(job format.UpkeepJob, repo string) laneName {
	return laneName{repo: repo, scrub: job == format.JobScrub}
}

func (n *laneName) covers(other laneName) bool {
	return n.scrub == other.scrub && (n.repo == "" || n.repo == other.repo)
}

type lane struct {
	// stop ends the job that is running, if one is.
	stop context.CancelFunc
	// policy is the one under which that job began.
	policy *policy.Policy
	// begun is when each job last had the lane.
	begun [format.UpkeepJobs]time.Time

	// The rest belongs to the job that is running.
	retries [format.UpkeepJobs]retry
	// components is how they were when a rebuild last looked at them.
	components string
}

// A retry is when a job that has failed may run again.
type retry struct {
	after time.Time
	wait  time.Duration
}

// Preempt stops the automatic work that a command would have to wait for, and
// begins no more until resume is called. Every job can be stopped and begun again.
func (s *Scheduler) Preempt(job format.UpkeepJob, repo string) (resume func()) {
	command := new(laneOf(job, repo))
	s.mu.Lock()
	defer s.mu.Unlock()
	s.commands = append(s.commands, command)
	for name, l := range s.lanes {
		if command.covers(name) && l.stop != nil {
			l.stop()
		}
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.commands = slices.DeleteFunc(s.commands, func(c *laneName) bool { return c == command })
	}
}

// BeginDue starts the jobs whose time has come, and waits for none. They end with ctx.
func (s *Scheduler) BeginDue(ctx context.Context) error {
	p, err := s.Policies.Current(ctx)
	if err != nil {
		return err
	}
	s.stopOutdated(p)
	for _, r := range p.Repos {
		u, err := s.record(ctx, r.Name)
		if err != nil {
			return err
		}
		var due []*run
		for job := range format.UpkeepJobs {
			if isDue(job, &p.Upkeep, &u) {
				due = append(due, &run{Scheduler: s, policy: p, repo: r.Name, job: job})
			}
		}
		s.beginInTurn(ctx, due)
	}
	return nil
}

// stopOutdated stops the jobs that began under another configuration. A scrub would otherwise
// keep its old rate for weeks, or go on though it is turned off. Those still wanted begin again.
func (s *Scheduler) stopOutdated(current *policy.Policy) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, l := range s.lanes {
		if l.stop != nil && l.policy != current {
			l.stop()
		}
	}
}

// record returns the state of a repo's upkeep, whose periods count from when an agent first met it.
func (s *Scheduler) record(ctx context.Context, repo string) (format.Upkeep, error) {
	u, err := s.Objects.Upkeep(ctx, repo)
	if err != nil || !u.Since.IsZero() {
		return u, err
	}
	// Damage that an earlier release recorded has left no other sign.
	begin := func(u *format.Upkeep) {
		u.Since = time.Now()
		u.Marked = true
	}
	begin(&u)
	return u, s.Objects.EditUpkeep(ctx, repo, begin)
}

func isDue(job format.UpkeepJob, c *config.Upkeep, u *format.Upkeep) bool {
	period, last := policy.UpkeepPeriod(job, c), u.Runs[job].Ended
	switch {
	case period == config.Never:
		return false
	case job == format.JobRebuild && !u.Marked && u.Rebuild.Began.IsZero() && u.Runs[job].Problem == "":
		return false
	case job == format.JobScrub:
		// A pass counts, whoever asked for it. The period is from start to start, so each object is read that often.
		last = u.Scrubbed.Began
	case job != format.JobRebuild && u.Runs[job].Problem != "":
		return true // as soon as its retry allows
	}
	if last.IsZero() {
		last = u.Since
	}
	// A time far ahead is from a clock that was wrong, and must not put the job off until then.
	return time.Since(last).Abs() >= period
}

// beginInTurn offers a lane first to the job that has waited longest, so that one that is always due starves no other.
func (s *Scheduler) beginInTurn(ctx context.Context, due []*run) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lanes == nil {
		s.lanes = map[laneName]*lane{}
	}
	for _, r := range due {
		name := laneOf(r.job, r.repo)
		if s.lanes[name] == nil {
			s.lanes[name] = &lane{}
		}
		r.lane = s.lanes[name]
	}
	slices.SortStableFunc(due, func(a, b *run) int { return a.lane.begun[a.job].Compare(b.lane.begun[b.job]) })
	for _, r := range due {
		s.begin(ctx, r)
	}
}

// begin starts a run, unless its lane is taken or it has failed lately. The caller holds mu.
func (s *Scheduler) begin(ctx context.Context, r *run) {
	name := laneOf(r.job, r.repo)
	if r.lane.stop != nil || slices.ContainsFunc(s.commands, func(c *laneName) bool { return c.covers(name) }) || r.isBackingOff() {
		return
	}
	r.lane.begun[r.job] = time.Now()
	r.lane.policy = r.policy
	r.ctx, r.lane.stop = context.WithCancel(ctx)
	s.Spawn(func() {
		if err := r.do(); err != nil && !errors.Is(err, context.Canceled) && s.Node.Context().Err() == nil {
			s.Log.Warn("could not record the upkeep of a repo", slog.String("repo", r.repo), slog.String("error", err.Error()))
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		r.lane.stop()
		r.lane.stop = nil
	})
}
