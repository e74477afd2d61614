package upkeep

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/member"
)

// RenewMarks puts the volume's name on the components that still have an earlier
// owner's: they were away during a recovery, or have been rolled back since. Where
// no other mark is beside them they would refuse this volume, and obey the old one.
func (k Keeper) RenewMarks(ctx context.Context) error {
	p, err := k.Policies.Current(ctx)
	if err != nil {
		return err
	}
	var failures []error
	for _, cfg := range p.Repos {
		// A repo that cannot be opened has no mark to renew, and its status says why.
		if r, err := p.Open(cfg.Name); err == nil {
			failures = append(failures, renewMarks(ctx, k.Policies.Client, cfg, r))
		}
	}
	return errors.Join(failures...)
}

func renewMarks(ctx context.Context, c *member.Member, cfg config.Repo, r repo.Repo) error {
	self, err := policy.Identity(ctx, c)
	if err != nil || self.ReadOnly || self.Epoch == 1 {
		return err
	}
	h, err := r.Health(ctx)
	if err != nil || !h.AnySound() || h.Owner.Supersedes(self) || h.Owner.Epoch == self.Epoch && !h.OwnersDiffer {
		return err
	}
	return backend.TakeOwnership(ctx, cfg, self)
}
