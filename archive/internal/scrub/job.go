package scrub

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	progressEvery = 250 * time.Millisecond
	// filesPerEvent keeps an answer within the size of one message.
	filesPerEvent = 32
)

// A job is a scrub or a rebuild of one repo.
type job struct {
	*Service
	*agentpb.UpkeepRequest
	ctx    context.Context
	policy *policy.Policy
	config config.Repo
	repo   repo.Repo
	send   func(*agentpb.UpkeepEvent) error

	summary  agentpb.UpkeepSummary
	progress agentpb.UpkeepProgress
	shown    time.Time // when progress was last sent
	pace     repo.RateLimiter
}

// forEach runs a job on each repo, one caller at a time under a name. A failure of one spares the others.
func (s *Service) forEach(ctx context.Context, q *agentpb.UpkeepRequest, send func(*agentpb.UpkeepEvent) error, name string, work func(*job) error) error {
	p, err := s.policies.Current(ctx)
	if err != nil {
		return err
	}
	repos, err := p.Choose(q.Repo)
	if err != nil {
		return err
	}
	if len(q.Replace) > 0 && len(repos) > 1 {
		return fmt.Errorf("--replace needs --repo, as the volume has %s", strings.Join(p.RepoNames(), ", "))
	}
	for _, r := range repos {
		j := &job{Service: s, UpkeepRequest: q, policy: p, config: r, send: send}
		j.ctx = repo.WithMeter(ctx, j.meter)
		j.summary.Repo = r.Name
		j.progress.Repo = r.Name
		err := j.exclusively(name+" "+r.Name, work)
		if ctx.Err() != nil {
			return ctx.Err()
		} else if err != nil {
			j.summary.Error = err.Error()
		}
		if err := send(&agentpb.UpkeepEvent{Summary: &j.summary}); err != nil {
			return err
		}
	}
	return nil
}

func (j *job) exclusively(name string, work func(*job) error) error {
	began := false
	run := func() (err error) {
		j.repo, err = j.policy.Open(j.config.Name)
		if err != nil {
			return err
		}
		began = true
		j.pace.Rate = j.Rate
		return cmp.Or(work(j), j.commits.Sync(j.ctx))
	}
	if j.DryRun {
		return run()
	}
	if err := j.cluster.Exclusively(j.ctx, name, false, run); began || !errors.Is(err, syscall.EAGAIN) {
		return err
	}
	if err := j.send(&agentpb.UpkeepEvent{Progress: &agentpb.UpkeepProgress{Repo: j.config.Name, Waiting: true}}); err != nil {
		return err
	}
	return j.cluster.Exclusively(j.ctx, name, true, run)
}

// walk visits the objects that a pass has yet to do, and of the rest at least those that are damaged.
// With no pass, that is only the damaged ones.
func (j *job) walk(pass format.Pass, visit func(*format.Object) error) error {
	// The objects are listed from the last commit.
	if err := j.commits.Sync(j.ctx); err != nil {
		return err
	}
	name, step := j.config.Name, j.stepWith(visit)
	if pass.Began.IsZero() {
		return j.catalog.Objects.Each(j.ctx, objects.Damaged(name), step)
	}
	use, err := j.catalog.Objects.RepoUse(j.ctx, name)
	if err != nil {
		return err
	}
	j.progress.Total = use.Bytes
	if !j.Automatic || pass.After == (format.ObjectID{}) {
		// A person is shown the progress, which includes the objects behind the cursor.
		return j.catalog.Objects.EachAfter(j.ctx, name, format.ObjectID{}, step)
	}
	err = j.catalog.Objects.Each(j.ctx, objects.Damaged(name), func(obj *format.Object) error {
		if !isBehindCursor(pass, obj) {
			return nil
		}
		return step(obj)
	})
	if err != nil {
		return err
	}
	return j.catalog.Objects.EachAfter(j.ctx, name, pass.After, step)
}

// stepWith returns what a walk does with each record. An object that gc or repack removes meanwhile is no failure.
func (j *job) stepWith(visit func(*format.Object) error) func(*format.Object) error {
	return func(obj *format.Object) error {
		if len(obj.Placement) == 0 {
			return nil
		}
		if err := visit(obj); err != nil && !errors.Is(err, objects.ErrNoObject) {
			return err
		}
		if obj.Counted() {
			j.progress.Done += obj.Size
		}
		return j.showProgress()
	}
}

func isBehindCursor(p format.Pass, obj *format.Object) bool {
	return bytes.Compare(obj.ID[:], p.After[:]) <= 0
}

func (j *job) save(change func(*format.Upkeep)) error {
	if j.DryRun {
		return nil
	}
	return j.catalog.Objects.EditUpkeep(j.ctx, j.config.Name, change)
}

// meter is the job's repo.Meter.
func (j *job) meter(n int) error {
	if err := j.pace.Wait(j.ctx, n); err != nil {
		return err
	}
	return j.showProgress()
}

func (j *job) showProgress() error {
	if time.Since(j.shown) < progressEvery {
		return nil
	}
	j.shown = time.Now()
	return j.send(&agentpb.UpkeepEvent{Progress: &j.progress})
}

// report reports an object, and the files that cannot be read from it.
func (j *job) report(obj *format.Object, v verdict) error {
	f := &agentpb.Finding{Repo: obj.Repo, Object: obj.ID.String(), State: v.state}
	for _, fault := range v.faults {
		f.Faults = append(f.Faults, fault.String())
	}
	if v.repairErr != nil {
		f.Error = v.repairErr.Error()
	}
	if err := j.send(&agentpb.UpkeepEvent{Finding: f}); err != nil || j.Automatic || v.state != agentpb.Condition_LOST && v.state != agentpb.Condition_UNREACHABLE {
		return err
	}
	referrers, err := j.catalog.Copies.Referrers(j.ctx, obj.ID)
	if err != nil {
		return err
	}
	// A sparse file can have many entries in one object.
	referrers = slices.CompactFunc(referrers, func(a, b copies.Referrer) bool { return a.Ino == b.Ino && a.Part.Version == b.Part.Version })
	for some := range slices.Chunk(referrers, filesPerEvent) {
		files := make([]*agentpb.AffectedFile, len(some))
		for i, h := range some {
			files[i] = &agentpb.AffectedFile{
				Repo: f.Repo, Object: f.Object, Ino: uint64(h.Ino), Path: h.Path.String(), Trash: h.Trash, Online: h.Online, Copies: h.Copies,
			}
		}
		if err := j.send(&agentpb.UpkeepEvent{Files: files}); err != nil {
			return err
		}
	}
	return nil
}
