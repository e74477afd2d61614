// Package health reports the state of the repos and of the backlog. It changes nothing,
// and reads no object: it probes the components, and counts what the catalogue records.
//
// Status measures afresh, and takes as long as that takes. Health is for monitoring. It
// answers from measurements that run in the background, and says how old they are, so
// neither a hung disk nor a large catalogue keeps its caller waiting.
package health

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
)

// A Monitor keeps the health of the archive at hand, so that asking for it costs
// little however many ask, and waits for no disk.
type Monitor struct {
	ctx      context.Context
	catalog  *catalog.Catalog
	node     *node.Node
	cluster  *cluster.View
	policies *policy.Source
	log      *slog.Logger

	backlog cachedResult[*agentpb.Backlog]
	probes  cachedResult[[]probe]
	counts  cachedResult[objectCounts]
	// logged is the problems of each repo at the last probe, which alone uses it.
	logged map[string][]string
}

// A probe is the status of a repo, short of its objects.
type probe struct {
	repoStatus
	objects.RepoSummary
	// every is how often the metadata backup should be stored.
	every time.Duration
}

// NewMonitor returns a monitor whose measurements, which it gives to spawn, stop when ctx ends.
func NewMonitor(ctx context.Context, of *member.Member, policies *policy.Source, spawn func(func()), log *slog.Logger) *Monitor {
	m := &Monitor{ctx: ctx, catalog: of.Catalog, node: of.Node, cluster: of.Cluster, policies: policies, log: log}
	m.backlog = cachedResult[*agentpb.Backlog]{measure: m.measureBacklog, spawn: spawn, fail: m.warner("measure the backlog")}
	m.probes = cachedResult[[]probe]{measure: m.probeAll, spawn: spawn, fail: m.warner("probe the repos")}
	m.counts = cachedResult[objectCounts]{measure: m.countObjects, spawn: spawn, fail: m.warner("count the damaged objects")}
	return m
}

func (m *Monitor) warner(doing string) func(error) {
	return func(err error) {
		if m.ctx.Err() == nil && m.node.Context().Err() == nil {
			m.log.Warn("could not "+doing, slog.String("error", err.Error()))
		}
	}
}

// Probe looks at the repos' components unless that was done within maxAge, and logs new problems.
func (m *Monitor) Probe(maxAge time.Duration) { m.probes.start(time.Now().Add(-maxAge)) }

// Health measures again what is older than maxAge, but answers with what it has if that takes long.
func (m *Monitor) Health(ctx context.Context, maxAge time.Duration) (*agentpb.Health, error) {
	h := &agentpb.Health{}
	since := time.Now().Add(-max(maxAge, 0))
	brief, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	var reading sync.WaitGroup
	reading.Go(func() { h.Backlog, _ = m.backlog.read(brief, since) })
	var counts objectCounts
	var counted time.Time
	reading.Go(func() { counts, counted = m.counts.read(brief, since) })
	probes, probed := m.probes.read(brief, since)
	reading.Wait()
	h.Probed = rpc.Timestamp(probed)
	if !probed.IsZero() { // the counts are shown only beside a probe
		h.Counted = rpc.Timestamp(counted)
	}
	for _, p := range probes {
		h.Repos = append(h.Repos, p.healthWith(counts[p.Repo], probed))
	}
	return h, ctx.Err()
}

func (m *Monitor) measureBacklog() (*agentpb.Backlog, error) {
	return MeasureBacklog(m.ctx, m.catalog)
}

func (m *Monitor) probeAll() ([]probe, error) {
	p, err := m.policies.Current(m.ctx)
	if err != nil {
		return nil, err
	}
	probes := make([]probe, len(p.Repos))
	var probing errgroup.Group
	for i, r := range p.Repos {
		probes[i] = probe{repoStatus: m.newRepoStatus(r), every: p.Recovery.Every}
		probing.Go(func() (err error) {
			if err = m.probeRepo(m.ctx, p, &probes[i].repoStatus); err == nil {
				probes[i].RepoSummary, err = m.catalog.Objects.RepoSummary(m.ctx, r.Name)
			}
			return err
		})
	}
	if err := probing.Wait(); err != nil {
		return nil, err
	}
	m.logChanges(probes)
	return probes, nil
}

func (m *Monitor) logChanges(probes []probe) {
	found := map[string][]string{}
	for _, p := range probes {
		found[p.Repo] = p.Problems
		for _, problem := range p.Problems {
			if !slices.Contains(m.logged[p.Repo], problem) {
				m.log.Warn("a repo needs attention; see scoutctl repo status", slog.String("repo", p.Repo), slog.String("problem", problem))
			}
		}
		if len(p.Problems) == 0 && len(m.logged[p.Repo]) > 0 {
			m.log.Info("a repo's components are all sound again", slog.String("repo", p.Repo))
		}
	}
	m.logged = found
}

// healthWith completes a copy of the probe. The census is nil if there is none yet.
func (p probe) healthWith(census *objects.Census, now time.Time) *agentpb.RepoHealth {
	p.RepoState = proto.CloneOf(p.RepoState) // other callers are reading the probe
	h := &agentpb.RepoHealth{State: p.RepoState, Writable: p.health.Writable && p.keys.Writable, BackupFailing: p.Upkeep.Cause != ""}
	if census != nil {
		p.addCensus(census)
		h.Oldest = rpc.Timestamp(census.Oldest)
	}
	stored := backup.Status{Broken: p.Backup.Broken}
	if !p.Backup.Broken && !p.Backup.Stored.IsZero() {
		stored.Stored = p.Backup.Stored
		stored.Current = p.Unstored.IsZero() && !p.Backup.Behind
	}
	if !p.Unstored.IsZero() {
		h.BackupOverdue = durationpb.New(max(0, now.Sub(p.Unstored)-p.every))
	}
	p.addUpkeep(&p.Upkeep, stored)
	return h
}
