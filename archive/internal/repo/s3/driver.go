package s3

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Driver is the repo.Driver of S3 repos. The bucket is a repo's one component, block 0.
type Driver struct{}

// Traits implements repo.Driver.
func (Driver) Traits(config.Repo) repo.Traits { return repo.Traits{ServerRedundancy: true} }

// Formats implements repo.Driver.
func (Driver) Formats() []repo.Format {
	return []repo.Format{repo.FormatOfMagic("S3 trailer", trailerMagic), {Name: "S3 mark", Version: repo.MarkVersion}}
}

// Open implements repo.Driver.
func (Driver) Open(ctx context.Context, cfg config.Repo, self repo.Identity) (repo.Repo, error) {
	r, err := open(ctx, cfg, self)
	if err != nil {
		return nil, err
	}
	return r, nil
}

// Init implements repo.Driver. The bucket must exist.
func (Driver) Init(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	return prepare(ctx, cfg, previous, self, false)
}

// Check implements repo.Driver.
func (Driver) Check(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	return prepare(ctx, cfg, previous, self, true)
}

func prepare(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity, dryRun bool) error {
	st, err := newMarkStore(cfg, self)
	if err != nil && unchanged(cfg, previous) {
		return nil // a repo without its keys is a failed component, and Preflight warns of it
	}
	if err != nil {
		return err
	}
	if unchanged(cfg, previous) {
		ctx = repo.WithRetryTimeout(ctx, 0) // an outage would not change the outcome
	}
	return repo.Wrap(cfg.Name, st.initialise(st.bucket.requests.withBriefRetries(ctx), previous, dryRun))
}

// Preflight implements repo.Driver.
func (Driver) Preflight(ctx context.Context, cfg config.Repo, previous *config.Repo) (warnings []string, err error) {
	warnings, err = runPreflight(ctx, cfg)
	err = repo.Wrap(cfg.Name, err)
	if err != nil && ctx.Err() == nil && unchanged(cfg, previous) {
		return append(warnings, fmt.Sprintf("%v; the repo is unchanged, so that does not stop the configuration", err)), nil
	}
	return warnings, err
}

// Owner implements repo.Driver.
func (Driver) Owner(ctx context.Context, cfg config.Repo) (repo.Identity, error) {
	st, err := newMarkStore(cfg, repo.Identity{ReadOnly: true})
	if err != nil {
		return repo.Identity{}, err
	}
	m, err := st.readMark(ctx)
	return m.Owner(), repo.Wrap(cfg.Name, err)
}

// TakeOwnership implements repo.Driver.
func (Driver) TakeOwnership(ctx context.Context, cfg config.Repo, self repo.Identity) error {
	st, err := newMarkStore(cfg, self)
	if err != nil {
		return err
	}
	return repo.Wrap(cfg.Name, st.takeOwnership(ctx))
}

// Adopt implements repo.Driver. It marks a bucket whose mark is lost or damaged.
func (Driver) Adopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, _ repo.Placements) error {
	st, err := newMarkStore(cfg, self)
	if err != nil {
		return err
	}
	old, needed, err := st.checkAdopt(ctx, block)
	if needed {
		err = st.replaceMark(ctx, old)
	}
	return repo.Wrap(cfg.Name, err)
}

// CheckAdopt implements repo.Driver.
func (Driver) CheckAdopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string, _ repo.Placements) (count int, err error) {
	st, err := newMarkStore(cfg, self)
	if err != nil {
		return 0, err
	}
	_, needed, err := st.checkAdopt(ctx, block)
	if needed {
		count = 1
	}
	return count, repo.Wrap(cfg.Name, err)
}

// unchanged reports whether the stored configuration already has this place, with these files.
func unchanged(cfg config.Repo, previous *config.Repo) bool {
	return previous != nil && previous.S3 == cfg.S3 && previous.IsEncrypted() == cfg.IsEncrypted()
}
