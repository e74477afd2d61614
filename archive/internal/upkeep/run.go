package upkeep

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/scout-archive/scout/archive/internal/health"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// firstRetry is the wait after a first failure, unless the job's period is shorter. It then doubles.
	firstRetry = time.Minute
	// maxProblem bounds the message that is kept for people to read.
	maxProblem = 1024
)

// A run is one automatic job on one repo. Until it ends, it alone uses its lane's retries.
type run struct {
	*Scheduler
	ctx    context.Context
	policy *policy.Policy
	repo   string
	job    format.UpkeepJob
	lane   *lane
}

func (r *run) period() time.Duration { return policy.UpkeepPeriod(r.job, &r.policy.Upkeep) }

// isBackingOff reports whether it is too soon after a failure. A rebuild looks
// at the components every period even so, since a disk may have come back.
func (r *run) isBackingOff() bool {
	if r.job == format.JobRebuild {
		return time.Since(r.lane.begun[r.job]) < r.period()
	}
	return time.Now().Before(r.lane.retries[r.job].after)
}

// do runs the job, and records its outcome unless it was stopped.
func (r *run) do() error {
	var did string
	var problem error
	switch r.job {
	case format.JobRebuild:
		if !r.rebuildMayHelp() {
			return nil
		}
		did, problem = r.rebuild()
	case format.JobScrub:
		did, problem = r.scrub()
	default:
		did, problem = r.collect()
	}
	if err := r.ctx.Err(); err != nil {
		return err
	}
	r.setRetry(problem)
	outcome := format.UpkeepRun{Ended: time.Now()}
	log := r.Log.With(slog.String("repo", r.repo), slog.String("job", r.job.String()))
	if problem != nil {
		outcome.Problem = strings.ToValidUTF8(problem.Error()[:min(len(problem.Error()), maxProblem)], "?")
		log.Warn("upkeep left work undone; will try again", slog.String("error", problem.Error()))
	} else if did != "" {
		log.Info("upkeep done", slog.String("outcome", did))
	}
	return r.edit(r.ctx, func(u *format.Upkeep) { u.Runs[r.job] = outcome })
}

func (r *run) edit(ctx context.Context, change func(*format.Upkeep)) error {
	return r.Objects.EditUpkeep(ctx, r.repo, change)
}

func (r *run) setRetry(problem error) {
	next := &r.lane.retries[r.job]
	if problem == nil {
		*next = retry{}
		return
	}
	longest := min(r.period(), maxRetry)
	if r.job == format.JobRebuild {
		longest = max(r.period(), maxRetry) // its period is how often it looks, and not how often it is needed
	}
	next.wait = min(max(2*next.wait, min(firstRetry, r.period())), longest)
	next.after = time.Now().Add(next.wait)
}

// rebuildMayHelp reports whether the wait after the last failure is over, or the components have changed since.
func (r *run) rebuildMayHelp() bool {
	components := r.describeComponents()
	changed := components != r.lane.components
	r.lane.components = components
	return changed || !time.Now().Before(r.lane.retries[r.job].after)
}

func (r *run) describeComponents() string {
	in, err := r.policy.Open(r.repo)
	if err != nil {
		return ""
	}
	ctx, cancel := context.WithTimeout(r.ctx, health.ProbeTimeout)
	defer cancel()
	h, _ := in.Health(ctx) // components that have not answered by then show as failed
	var states strings.Builder
	for _, c := range h.Components {
		fmt.Fprint(&states, c.Err == nil, c.ReadOnly, c.Full)
	}
	return states.String()
}

func (r *run) request() *agentpb.UpkeepRequest {
	return &agentpb.UpkeepRequest{Repo: r.repo, Rate: r.policy.Upkeep.Rate, Automatic: true}
}

// summarise runs a scrub or a rebuild, with no one to tell of each object.
func (r *run) summarise(job func(context.Context, *agentpb.UpkeepRequest, func(*agentpb.UpkeepEvent) error) error) (s *agentpb.UpkeepSummary, err error) {
	s = &agentpb.UpkeepSummary{}
	err = job(r.ctx, r.request(), func(e *agentpb.UpkeepEvent) error {
		if e.Summary != nil {
			s = e.Summary
		}
		return nil
	})
	if err == nil && s.Error != "" {
		err = errors.New(s.Error)
	}
	return s, err
}

func (r *run) rebuild() (did string, problem error) {
	// The mark goes first, so that damage which is found meanwhile sets it again. Until
	// the run has ended, a problem stands in for it, in case the agent is killed.
	err := r.edit(r.ctx, func(u *format.Upkeep) {
		u.Marked = false
		u.Runs[r.job].Problem = cmp.Or(u.Runs[r.job].Problem, "it has not finished")
	})
	if err != nil {
		return "", err
	}
	s, err := r.summarise(r.Scrub.Rebuild)
	if err == nil && s.Damaged > 0 {
		err = fmt.Errorf("%d objects are still damaged", s.Damaged)
	}
	if s.Mended > 0 {
		did = fmt.Sprintf("mended %d objects", s.Mended)
	}
	return did, err
}

func (r *run) scrub() (did string, problem error) {
	s, err := r.summarise(r.Scrub.Scrub)
	return fmt.Sprintf("read %d objects, and found %d damaged", s.Objects, s.Damaged), err
}

// collect never sets Force or Held: only a person may give up what those keep.
func (r *run) collect() (did string, problem error) {
	limits := &r.policy.Upkeep
	q := &agentpb.CollectRequest{Repo: r.repo, Rate: limits.Rate, DeleteRate: limits.DeleteRate, Automatic: true}
	if r.job == format.JobGC {
		q.Strays = true
	} else {
		q.RepackBelow = limits.RepackBelow / 100
	}
	last := agentpb.NewCollected(r.repo)
	problem = r.GC.Collect(r.ctx, q, func(c *agentpb.Collected) error {
		last = c
		return nil
	})
	if problem == nil && len(last.Problems) > 0 {
		problem = errors.New(last.Problems[0])
	}
	if removed := last.Removed.Objects + last.Strays.Objects; removed+last.Repacked.Objects > 0 {
		did = fmt.Sprintf("repacked %d objects, and removed %d", last.Repacked.Objects, removed)
	}
	return did, problem
}
