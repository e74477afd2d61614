package s3

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Repo is an open S3 repo. It implements repo.Repo.
type Repo struct {
	name   string
	bucket *bucket
	naming naming
	marks  *markStore
}

// open opens a repo without changing it. A server that cannot be reached does
// not stop it, nor does another owner; another archive's mark does.
func open(ctx context.Context, cfg config.Repo, self repo.Identity) (*Repo, error) {
	marks, err := newMarkStore(cfg, self)
	if err != nil {
		return nil, err
	}
	// One try is enough: each later call that depends on the mark reads it again.
	if _, err := marks.ownMark(repo.WithRetryTimeout(ctx, 0)); errors.Is(err, repo.ErrForeign) {
		return nil, repo.Wrap(cfg.Name, err)
	}
	return &Repo{name: cfg.Name, bucket: marks.bucket, naming: marks.naming, marks: marks}, ctx.Err()
}

// Health implements repo.Repo. The bucket is the one component. By default it
// waits only a few seconds for a server that is failing.
func (r *Repo) Health(ctx context.Context) (repo.Health, error) {
	m, err := r.marks.ownMark(r.bucket.requests.withBriefRetries(ctx))
	h := repo.Health{Components: []repo.Component{{Name: "bucket", Where: r.bucket.url, Err: err}}, Margin: -1}
	if err == nil {
		h.Owner, h.Margin, h.Writable = m.Owner(), 0, true
	}
	h.MarginOf = func(_ repo.Placement, bad []uint8) int { return min(h.Margin, -len(bad)) }
	return h, ctx.Err()
}
