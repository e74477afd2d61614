package upkeep

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
)

// A Watch keeps the health of the archive at hand, so that asking for it costs
// little however many ask, and waits for no disk.
type Watch struct {
	ctx      context.Context
	policies *policy.Source
	log      *slog.Logger

	backlog gauge[agentapi.Backlog]
	probes  gauge[[]probe]
	census  gauge[census]
	// logged is the problems of each repo at the last probe, which alone uses it.
	logged map[string][]string
}

// A probe is the survey of a repo, short of its objects.
type probe struct {
	survey
	objects.RepoSummary
	// every is how often the namespace should be stored.
	every time.Duration
}

// NewWatch returns a watch whose measurements, which it gives to spawn, stop when ctx ends.
func NewWatch(ctx context.Context, policies *policy.Source, spawn func(func()), log *slog.Logger) *Watch {
	w := &Watch{ctx: ctx, policies: policies, log: log}
	w.backlog = gauge[agentapi.Backlog]{measure: w.measureBacklog, spawn: spawn, fail: w.complain("measure the backlog")}
	w.probes = gauge[[]probe]{measure: w.probeAll, spawn: spawn, fail: w.complain("probe the repos")}
	w.census = gauge[census]{measure: w.countObjects, spawn: spawn, fail: w.complain("count the damaged objects")}
	return w
}

func (w *Watch) complain(doing string) func(error) {
	return func(err error) {
		if w.ctx.Err() == nil && w.policies.Client.Err() == nil {
			w.log.Warn("could not "+doing, slog.String("error", err.Error()))
		}
	}
}

// Probe looks at the repos' components unless that was done within maxAge, and logs new problems.
func (w *Watch) Probe(maxAge time.Duration) { w.probes.start(time.Now().Add(-maxAge)) }

// Health serves agentapi.ArchiveHealth.
func (w *Watch) Health(ctx context.Context, q agentapi.HealthRequest) (h agentapi.Health, _ error) {
	since := time.Now().Add(-max(q.MaxAge, 0))
	brief, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var reading sync.WaitGroup
	reading.Go(func() { h.Backlog, _ = w.backlog.read(brief, since) })
	probes, probed := w.probes.read(brief, since)
	counts, counted := w.census.read(brief, since) // which uses the probes
	reading.Wait()
	h.Probed, h.Counted = probed, counted
	for _, p := range probes {
		h.Repos = append(h.Repos, p.with(counts[p.Repo], probed))
	}
	return h, ctx.Err()
}

func (w *Watch) measureBacklog() (agentapi.Backlog, error) {
	return w.policies.Client.Catalog.Backlog.Measure(w.ctx)
}

func (w *Watch) probeAll() ([]probe, error) {
	p, err := w.policies.Current(w.ctx)
	if err != nil {
		return nil, err
	}
	c, probes := w.policies.Client, make([]probe, len(p.Repos))
	var probing errgroup.Group
	for i, r := range p.Repos {
		probes[i] = probe{survey: newSurvey(c, r), every: p.Recovery.Every}
		probing.Go(func() (err error) {
			if err = probes[i].probe(w.ctx, p); err == nil {
				probes[i].RepoSummary, err = c.Catalog.Objects.RepoSummary(w.ctx, r.Name)
			}
			return err
		})
	}
	if err := probing.Wait(); err != nil {
		return nil, err
	}
	w.logChanges(probes)
	return probes, nil
}

func (w *Watch) logChanges(probes []probe) {
	found := map[string][]string{}
	for _, p := range probes {
		found[p.Repo] = p.Problems
		for _, problem := range p.Problems {
			if !slices.Contains(w.logged[p.Repo], problem) {
				w.log.Warn("a repo needs attention; see scoutctl repo status", slog.String("repo", p.Repo), slog.String("problem", problem))
			}
		}
		if len(p.Problems) == 0 && len(w.logged[p.Repo]) > 0 {
			w.log.Info("a repo's components are all sound again", slog.String("repo", p.Repo))
		}
	}
	w.logged = found
}

// with completes a copy of the probe. The count is nil if there is none yet.
func (p probe) with(count *tally, now time.Time) agentapi.RepoHealth {
	h := agentapi.RepoHealth{Writable: p.health.Writable, NamespaceFailing: p.Upkeep.Cause != ""}
	if count != nil {
		p.Objects, p.Bytes, p.Held = count.Objects, count.Bytes, count.Held
		p.Degraded, p.Lost, p.WrittenOff = count.Degraded, count.Lost, count.WrittenOff
		p.Margin, h.Oldest = min(p.Margin, count.Margin), count.oldest
	}
	namespace := backup.Status{Broken: p.Backup.Broken}
	if !p.Backup.Broken && !p.Backup.Stored.IsZero() {
		namespace.Stored, namespace.Current = p.Backup.Stored, p.Unstored.IsZero() && !p.Backup.Behind
	}
	if !p.Unstored.IsZero() {
		h.NamespaceOverdue = max(0, now.Sub(p.Unstored)-p.every)
	}
	p.Problems = slices.Clone(p.Problems)
	p.conclude(&p.Upkeep, namespace)
	h.RepoState = p.RepoState
	return h
}
