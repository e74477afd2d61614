package archive

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/internal/archive/policy"
	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/archive/repo/backend"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/core"
)

// Configure makes raw the volume's configuration, after creating and marking
// what it adds to the repos. A running agent then judges every file by it. If
// the configuration is refused, the old one stays. The warnings are for people.
func Configure(ctx context.Context, c *core.Client, raw []byte) (warnings []string, err error) {
	next, err := config.Parse(raw)
	if err != nil {
		return nil, err
	}
	status, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	if err := c.CheckConfig(ctx, raw); err != nil {
		return nil, err
	}
	if err := prepareRepos(ctx, c, next); err != nil {
		return nil, err
	}
	if err := c.SetConfig(ctx, raw); err != nil {
		return nil, err
	}
	return append(next.Warnings(), config.MountWarnings(raw, status.Mounts())...), nil
}

// prepareRepos changes no repo until all have been checked.
func prepareRepos(ctx context.Context, c *core.Client, next *config.Config) error {
	stored, err := (&policy.Source{Client: c}).Current(ctx)
	if err != nil {
		return err
	}
	self, err := policy.Identity(ctx, c)
	if err != nil || self.ReadOnly {
		return err
	}
	for _, r := range next.Repos {
		if _, known := stored.Repo(r.Name); known {
			continue
		}
		// Its objects are not in the catalogue, so garbage collection would take them all.
		if owner, err := backend.Owner(ctx, r); err == nil && owner.Archive == self.Archive && owner.Epoch < self.Epoch {
			return fmt.Errorf("repo %s was left out when this volume was recovered, and may hold the only copy of some files; recover again with it, or empty it", r.Name)
		}
	}
	for _, step := range []func(context.Context, config.Repo, *config.Repo, repo.Identity) error{backend.Check, backend.Init} {
		for _, r := range next.Repos {
			var previous *config.Repo
			if was, ok := stored.Repo(r.Name); ok {
				previous = &was
			}
			if err := step(ctx, r, previous, self); err != nil {
				return err
			}
		}
	}
	return nil
}
