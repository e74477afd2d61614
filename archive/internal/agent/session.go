package agent

import (
	"context"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/confirm"
	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/archive/internal/fixity"
	"github.com/scout-archive/scout/archive/internal/gc"
	"github.com/scout-archive/scout/archive/internal/health"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/release"
	"github.com/scout-archive/scout/archive/internal/scrub"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/archive/internal/upkeep"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/fs/devscrub"
	"github.com/scout-archive/scout/internal/member"
)

// A session is one Run: the parts of the archive, put together over one member.
type session struct {
	*runner
	policies  *policy.Source
	confirmer *confirm.Confirmer
	backups   *backup.Manager
	releaser  *release.Releaser
	scrub     *scrub.Service
	fixity    *fixity.Service
	gc        *gc.Collector
	scheduler *upkeep.Scheduler
	monitor   *health.Monitor
	worker    *worker
	catalog   *catalog.Catalog
	device    *devscrub.Scrubber

	// These are set by addDataMovers.
	stager    *stager.Stager
	prestager *prestager
}

// newSession starts nothing. The session can do the work of a reposServer as it is.
func (a *Agent) newSession(ctx context.Context, m *member.Member) *session {
	s := &session{
		runner:   &runner{tuning: a.tuning, ctx: ctx, node: m.Node, cluster: m.Cluster, log: a.log},
		policies: policy.NewSource(m, a.tuning.open),
		backups:  backup.NewManager(m),
		catalog:  m.Catalog,
		device:   m.Files.Device,
	}
	s.confirmer = confirm.New(m.Catalog, s.policies)
	s.worker = newWorker(s.runner, m, s.policies)
	s.releaser = release.New(m, s.policies, s.confirmer, s.worker, s.log)
	s.scrub = scrub.New(m, s.policies)
	s.fixity = fixity.New(m, s.policies, s.log)
	s.gc = gc.New(m, s.policies, s.confirmer, s.backups)
	s.scheduler = &upkeep.Scheduler{
		Node: m.Node, Objects: m.Catalog.Objects, Policies: s.policies, Scrub: s.scrub, GC: s.gc, Spawn: s.tasks.Go, Log: s.log,
	}
	s.monitor = health.NewMonitor(ctx, m, s.policies, s.tasks.Go, s.log)
	return s
}

// addDataMovers adds the parts that only a running agent has. The stager starts at once.
func (s *session) addDataMovers(m *member.Member) {
	s.stager = stager.New(s.ctx, m, s.policies, s.stallTimeout, s.log)
	s.worker.copier = copier.New(m, s.stager, s.confirmer)
	s.prestager = newPrestager(s.runner, m, s.policies, s.stager)
}

// start begins every job that runs unasked.
func (s *session) start() {
	p, copied := s.prestager, make(chan struct{}, 1)
	s.tasks.Go(func() { s.loop("read the queues of files to stage", p.wakeQueues, p.serveQueues) })
	s.tasks.Go(func() { s.loopIfOldest("read the lists of files to stage", p.wakeLists, p.watchLists) })
	s.tasks.Go(func() { s.loopIfOldest("stage on schedule", nil, p.runSchedules) })
	s.tasks.Go(func() {
		s.loopIfOldest("release files to make room", copied, func() (bool, error) { return false, s.releaser.Release(s.ctx) })
	})
	s.tasks.Go(s.probeLoop)
	s.tasks.Go(func() { s.loop("find the keys of the repos", nil, s.checkKeys) })
	s.tasks.Go(s.indexLoop)
	s.tasks.Go(func() { s.loopIfOldest("scrub the device", nil, s.scrubDevice) })
	if owner, err := s.catalog.Objects.Owner(s.ctx); err == nil && owner.Drill {
		return // the volume may only read its repos
	}
	s.tasks.Go(func() { s.loopIfOldest("follow the changes", nil, s.worker.Follow) })
	s.tasks.Go(func() { s.loop("archive the files that are due", s.worker.wake, s.worker.work) })
	s.tasks.Go(s.backupLoop)
	s.tasks.Go(func() {
		s.loopIfOldest("begin the upkeep of the repos", nil, func() (bool, error) { return false, s.scheduler.BeginDue(s.ctx) })
	})
	s.tasks.Go(func() {
		s.loop("archive files to make room", nil, func() (bool, error) {
			more, err := s.releaser.ArchiveEarly(s.ctx)
			if more {
				wakeUp(copied)
			}
			return more, err
		})
	})
}

func (s *session) scrubDevice() (more bool, err error) {
	p, err := s.policies.Current(s.ctx)
	if err != nil {
		return false, err
	}
	return s.device.ScrubIfDue(s.ctx, &p.Upkeep)
}

// serve runs a request until it or the session ends. The caller has added it to tasks.
func (s *session) serve(ctx context.Context, request sessionWork) error {
	defer s.tasks.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	return request(ctx, s)
}
