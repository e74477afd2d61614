package archive

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/archive/internal/journal"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
)

const (
	// lastWords is how long an agent that is stopping tries to store the namespace.
	lastWords = 3 * time.Second
	// roundPatience is how long one repo's outage may hold up the next round for the others.
	roundPatience = 30 * time.Second
)

func (s *session) journal(p *policy.Policy) journal.Writer {
	return journal.Writer{Client: s.client, Policy: p, Limits: journal.DefaultLimits}
}

// eachRepo runs fn for all repos at once, so that one that hangs holds up no other.
func eachRepo(p *policy.Policy, fn func(name string) error) []error {
	failures := make([]error, len(p.Repos))
	var running sync.WaitGroup
	for i, r := range p.Repos {
		running.Go(func() { failures[i] = fn(r.Name) })
	}
	running.Wait()
	return failures
}

// storeNamespace follows a request to archive some files, which had these
// outcomes. It fails if no repo could be brought up to date, unless that would hide them.
func (s *session) storeNamespace(ctx context.Context, outcomes []error) error {
	p, err := s.policies.Current(ctx)
	if err != nil || len(p.Repos) == 0 {
		return err
	}
	failures := eachRepo(p, func(name string) error {
		_, err := s.journal(p).Store(ctx, name)
		return err
	})
	switch err := errors.Join(failures...); {
	case err == nil || ctx.Err() != nil:
		return ctx.Err()
	case slices.Contains(failures, nil) || errors.Join(outcomes...) != nil:
		s.log.Warn("could not store the namespace; will try again", slog.String("error", err.Error()))
		return nil
	default:
		return err
	}
}

// keepNamespace stores the changes as often as the configuration says, and once more at the end.
func (s *session) keepNamespace() {
	var last time.Time
	var lastPolicy *policy.Policy
	s.repeat("store the namespace", nil, func() (bool, error) {
		p, err := s.policies.Current(s.ctx)
		if err != nil || p == lastPolicy && time.Since(last) < p.Recovery.Every {
			return false, err
		}
		last, lastPolicy = time.Now(), p
		failures := eachRepo(p, func(name string) error { return s.journal(p).Maintain(repo.WithPatience(s.ctx, roundPatience), name) })
		return false, errors.Join(append(failures, s.abandonDropped(p))...)
	})
	if lastPolicy != nil && s.client.Err() == nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(s.ctx), lastWords)
		defer cancel()
		if err := s.storeNamespace(ctx, nil); err != nil {
			s.log.Warn("stopping with changes of the namespace not stored", slog.String("error", err.Error()))
		}
	}
}

func (s *session) abandonDropped(p *policy.Policy) error {
	journals, _, err := s.client.Catalog.Objects.Journals(s.ctx)
	for name := range journals {
		if _, kept := p.Repo(name); !kept && err == nil {
			err = journal.Abandon(s.ctx, s.client, name)
		}
	}
	return err
}
