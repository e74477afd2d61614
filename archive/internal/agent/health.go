package agent

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/archive/internal/upkeep"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
)

// probeEvery is how often the agent in charge looks at the repos' components unasked.
const probeEvery = 30 * time.Second

// Health asks an agent for the state of the archive, as measured within maxAge if
// that can soon be had. With no agent it measures the backlog, and leaves out the repos.
func Health(ctx context.Context, c *member.Member, maxAge time.Duration) (agentapi.Health, error) {
	h, err := agentapi.ArchiveHealth.Last(ctx, c.Agents.AskAgent, agentapi.HealthRequest{MaxAge: maxAge})
	if errors.Is(err, node.ErrNoAgent) {
		h.Backlog, err = c.Catalog.Backlog.Measure(ctx)
	}
	return h, err
}

// keepWatch has a failed component reach the log though no one uses the repo.
func (s *session) keepWatch() {
	for {
		if ours, _ := s.inCharge(); ours { // the other loops report the error
			s.watch.Probe(probeEvery / 2)
			s.renewMarks()
		}
		if !sleep(s.ctx, probeEvery) {
			return
		}
	}
}

func (s *session) renewMarks() {
	if err := (upkeep.Keeper{Policies: s.policies}).RenewMarks(s.ctx); err != nil && !s.ended() {
		s.log.Warn("could not mark a component that names an earlier owner; will try again", slog.String("error", err.Error()))
	}
}
