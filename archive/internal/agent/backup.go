package agent

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/scout-archive/scout/archive/internal/backup"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
)

const (
	// finalBackupTimeout is how long an agent that is stopping tries to store the metadata backup.
	finalBackupTimeout = 3 * time.Second
	// backupRetryTimeout is how long one repo's outage may hold up the next round for the others.
	backupRetryTimeout = 30 * time.Second
)

// backUpMetadata follows a request to archive some files, which had these
// outcomes. It fails if no repo could be brought up to date, unless that would hide them.
func (s *session) backUpMetadata(ctx context.Context, outcomes []error) error {
	p, err := s.policies.Current(ctx)
	if err != nil {
		return err
	}
	err = s.backups.Writer(p, backup.DefaultLimits).StoreAll(ctx, s.log)
	if err != nil && ctx.Err() == nil && errors.Join(outcomes...) != nil {
		s.log.Warn("could not store the namespace; will try again", slog.String("error", err.Error()))
		return nil
	}
	return err
}

// backupLoop stores the changes as often as the configuration says, and once more at the end.
func (s *session) backupLoop() {
	var last time.Time
	var lastPolicy *policy.Policy
	s.loopIfOldest("store the namespace", nil, func() (bool, error) {
		p, err := s.policies.Current(s.ctx)
		if err != nil || p == lastPolicy && time.Since(last) < p.Recovery.Every {
			return false, err
		}
		last = time.Now()
		lastPolicy = p
		w := s.backups.Writer(p, backup.DefaultLimits)
		failures := p.EachRepo(func(name string) error { return w.Maintain(repo.WithRetryTimeout(s.ctx, backupRetryTimeout), name) })
		return false, errors.Join(append(failures, w.AbandonRemoved(s.ctx))...)
	})
	if lastPolicy != nil && s.node.Context().Err() == nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(s.ctx), finalBackupTimeout)
		defer cancel()
		if err := s.backUpMetadata(ctx, nil); err != nil {
			s.log.Warn("stopping with changes of the namespace not stored", slog.String("error", err.Error()))
		}
	}
}
