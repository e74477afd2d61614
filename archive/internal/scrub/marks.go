package scrub

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
)

// RenewMarks puts the volume's name on the components that still have an earlier
// owner's: they were away during a recovery, or have been rolled back since. Where
// no other mark is beside them they would refuse this volume, and obey the old one.
func (s *Service) RenewMarks(ctx context.Context) error {
	p, err := s.policies.Current(ctx)
	if err != nil {
		return err
	}
	var failures []error
	for _, cfg := range p.Repos {
		// A repo that cannot be opened has no mark to renew, and its status says why.
		if r, err := p.Open(cfg.Name); err == nil {
			failures = append(failures, s.renewMarks(ctx, cfg, r))
		}
	}
	return errors.Join(failures...)
}

func (s *Service) renewMarks(ctx context.Context, cfg config.Repo, r repo.Repo) error {
	self, err := s.policies.Identity(ctx)
	if err != nil || self.ReadOnly || self.Epoch == 1 {
		return err
	}
	h, err := r.Health(ctx)
	if err != nil || !h.AnyHealthy() || h.Owner.Supersedes(self) || h.Owner.Epoch == self.Epoch && !h.OwnersDiffer {
		return err
	}
	return backend.TakeOwnership(ctx, cfg, self)
}
