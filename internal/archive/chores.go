package archive

import (
	"sync"

	"github.com/scout-archive/scout/internal/agentapi"
	"github.com/scout-archive/scout/internal/archive/space"
	"github.com/scout-archive/scout/internal/archive/upkeep"
	"github.com/scout-archive/scout/internal/call"
)

// chores is the state of what an agent does besides copying and staging.
type chores struct {
	keeperOnce sync.Once
	keeper     *space.Keeper
	watchOnce  sync.Once
	watcher    *upkeep.Watch
}

func (s *session) watch() *upkeep.Watch {
	s.watchOnce.Do(func() { s.watcher = upkeep.NewWatch(s.ctx, s.policies, s.tasks.Go, s.log) })
	return s.watcher
}

func (s *session) space() *space.Keeper {
	s.keeperOnce.Do(func() {
		s.keeper = &space.Keeper{Client: s.client, Policies: s.policies, Follow: s.follow, Archive: s.archiveNow, Log: s.log}
	})
	return s.keeper
}

func (s *session) startChores() {
	copied := make(chan struct{}, 1)
	s.tasks.Go(func() {
		s.repeat("release files to make room", copied, func() (bool, error) { return false, s.space().Release(s.ctx) })
	})
	s.tasks.Go(s.keepWatch)
	if s.isDrill() {
		return
	}
	s.tasks.Go(s.keepNamespace)
	s.tasks.Go(func() {
		s.loop("archive files to make room", nil, func() (more bool, err error) {
			if more, err = s.space().Hurry(s.ctx); more {
				nudge(copied)
			}
			return more, err
		})
	})
}

func (s *session) choreRoutes() call.Routes {
	return call.Routes{agentapi.MakeRoom.HandleOne(s.space().MakeRoom), agentapi.ArchiveHealth.HandleOne(s.watch().Health)}
}

// isDrill reports whether the volume may only read its repos.
func (s *session) isDrill() bool {
	owner, err := s.client.Catalog().Owner(s.ctx)
	return err == nil && owner.Drill
}
