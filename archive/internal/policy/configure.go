package policy

import (
	"context"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/archive/internal/encryption"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/archive/internal/repo/backend"
	"github.com/scout-archive/scout/internal/config"
	"github.com/scout-archive/scout/internal/fs/retention"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// Configure makes raw the volume's configuration, after creating and marking
// what it adds to the repos. A running agent then judges every file by it. If
// the configuration is refused, the old one stays. The warnings are for people.
func Configure(ctx context.Context, m *member.Member, raw []byte) (warnings []string, err error) {
	next, err := config.Parse(raw)
	if err != nil {
		return nil, err
	}
	status, err := m.Cluster.Status(ctx)
	if err != nil {
		return nil, err
	}
	if err := m.Files.Config.Check(ctx, raw); err != nil {
		return nil, err
	}
	before, err := m.Files.Config.Current(ctx)
	if err != nil {
		return nil, err
	}
	policies := NewSource(m, nil)
	ofKeys, err := checkKeyFiles(ctx, policies, next, status.Mounts())
	if err != nil {
		return nil, err
	}
	lacking, err := prepareRepos(ctx, policies, next)
	if err != nil {
		return nil, err
	}
	if err := m.Files.Config.Apply(ctx, raw); err != nil {
		return nil, err
	}
	if err := resetKeys(ctx, m, next); err != nil {
		return nil, fmt.Errorf("the configuration is stored, but not which keys encrypt; apply it again: %w", err)
	}
	postponed, err := keepWarnings(ctx, m)
	return slices.Concat(next.Warnings(), config.MountWarnings(raw, status.Mounts()), ofKeys, lacking, retainWarnings(before, next), postponed), err
}

func checkKeyFiles(ctx context.Context, policies *Source, next *config.Config, mounts []string) (warnings []string, err error) {
	stored, err := policies.Current(ctx)
	if err != nil {
		return nil, err
	}
	for _, r := range next.Repos {
		previous, _ := stored.Repo(r.Name)
		some, err := encryption.NewKeys(r, policies.objects).Preflight(ctx, previous, mounts)
		if err != nil {
			return nil, err
		}
		warnings = append(warnings, some...)
	}
	return warnings, nil
}

// resetKeys records the key that each repo's file ends in, so that from the first object on an agent with another file is refused.
func resetKeys(ctx context.Context, m *member.Member, next *config.Config) error {
	for _, r := range next.Repos {
		if err := encryption.NewKeys(r, m.Catalog.Objects).Reset(ctx); err != nil {
			return err
		}
	}
	return m.Node.Commits.Sync(ctx)
}

// keepWarnings says when a shorter [trash] keep will take effect, if it has been put off.
func keepWarnings(ctx context.Context, m *member.Member) ([]string, error) {
	clock, err := retention.StoredClock(ctx, m.Inodes)
	if err != nil || clock.ShorterAt == 0 {
		return nil, err
	}
	return []string{fmt.Sprintf("the volume uses retention, so [trash] keep stays %s until %s, and only then becomes %s",
		cli.FormatDuration(clock.Keep), clock.ShorterAt.Time().Format("2006-01-02 15:04:05 MST"), cli.FormatDuration(clock.ShorterKeep))}, nil
}

// retainWarnings spells out each new or longer retention, while there is still time to put a mistake right.
func retainWarnings(before, next *config.Config) (warnings []string) {
	for _, ns := range next.Namespaces {
		known := slices.ContainsFunc(before.Namespaces, func(was config.Namespace) bool { return was.Path == ns.Path && was.Retain >= ns.Retain })
		if ns.Retain != 0 && !known {
			warnings = append(warnings, fmt.Sprintf("namespace %s: in %s, the files in %q begin to be retained for %s, which nothing can then undo",
				ns.Name, cli.FormatDuration(ns.RetainAfter), ns.Path, cli.FormatDuration(ns.Retain)))
		}
	}
	return warnings
}

// prepareRepos marks no repo until all have been checked. The warnings are of what their servers lack.
func prepareRepos(ctx context.Context, policies *Source, next *config.Config) (warnings []string, err error) {
	stored, err := policies.Current(ctx)
	if err != nil {
		return nil, err
	}
	self, err := policies.Identity(ctx)
	if err != nil || self.ReadOnly {
		return nil, err
	}
	previous := map[string]*config.Repo{}
	for _, r := range stored.Repos {
		previous[r.Name] = &r
	}
	for _, r := range next.Repos {
		if err := checkRepo(ctx, r, previous[r.Name], self); err != nil {
			return nil, err
		}
	}
	for _, r := range next.Repos {
		lacking, err := backend.Preflight(ctx, r, previous[r.Name])
		if err != nil {
			return nil, err
		}
		warnings = append(warnings, lacking...)
	}
	for _, r := range next.Repos {
		if err := backend.Init(ctx, r, previous[r.Name], self); err != nil {
			return nil, err
		}
	}
	return warnings, nil
}

func checkRepo(ctx context.Context, r config.Repo, previous *config.Repo, self repo.Identity) error {
	if previous == nil {
		// Its objects are not in the catalogue, so garbage collection would take them all.
		// If the owner cannot be read just now, Check meets the same mark, and refuses it.
		owner, err := backend.Owner(repo.WithRetryTimeout(ctx, 0), r)
		if err == nil && owner.Archive == self.Archive && owner.Epoch < self.Epoch {
			return fmt.Errorf("repo %s was left out when this volume was recovered, and may hold the only copy of some files; recover again with it, or empty it", r.Name)
		}
	}
	return backend.Check(ctx, r, previous, self)
}
