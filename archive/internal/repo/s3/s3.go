// Package s3 stores objects in an S3 bucket. docs/format-objects.md gives the bytes.
//
// Each Put makes one S3 object under a key of its own: checksummed cells, then a
// trailer that describes them. Redundancy is the server's job, so damage is
// detected here but can be mended only from a copy in another repo.
//
// The mark is an object too. It is read before every change, and again before
// Put returns. Two volumes cannot both replace it; takeover.go says how.
//
// A request that fails in a way that may pass is repeated with backoff, for
// minutes, and one that stops making progress is cut off. No such failure counts
// against an object: it is absent or damaged only if the server says so twice,
// and shows this archive's mark in between.
//
// A Put holds four parts of 8 MiB at most, and a Read holds one.
package s3

import (
	"context"
	"errors"
	"fmt"
	"path"
	"sync/atomic"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Repo is an S3 repo. It implements repo.Repo.
type Repo struct {
	name      string
	place     config.S3
	self      repo.Identity
	connector *connector
	limits    limits

	// answered is set once the server has answered any request.
	answered                            atomic.Bool
	readOutage, writeOutage, keysOutage outage
}

// Open opens a repo without changing it. A server that cannot be reached does
// not stop it, nor does another owner; another archive's mark does.
func Open(ctx context.Context, cfg config.Repo, self repo.Identity) (*Repo, error) {
	r, err := newRepo(cfg, self)
	if err != nil {
		return nil, err
	}
	// One try is enough: each later call that depends on the mark reads it again.
	if _, err := r.ownMark(repo.WithPatience(ctx, 0)); errors.Is(err, repo.ErrForeign) {
		return nil, r.wrap(err)
	}
	return r, ctx.Err()
}

func newRepo(cfg config.Repo, self repo.Identity) (*Repo, error) {
	r := &Repo{name: cfg.Name, place: cfg.S3, self: self, limits: defaultLimits}
	var err error
	r.connector, err = newConnector(cfg.S3)
	return r, r.wrap(err)
}

func (r *Repo) wrap(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("repo %s: %w", r.name, err)
}

func (r *Repo) where() string {
	return r.place.Endpoint + "/" + path.Join(r.place.Bucket, r.place.Prefix)
}

func (r *Repo) objectPrefix() string { return path.Join(r.place.Prefix, "objects") + "/" }

// Health implements repo.Repo. The bucket is the one component. By default it
// waits only a few seconds for a server that is failing.
func (r *Repo) Health(ctx context.Context) (repo.Health, error) {
	m, err := r.ownMark(r.briefly(ctx))
	h := repo.Health{Components: []repo.Component{{Name: "bucket", Where: r.where(), Err: err}}, Margin: -1}
	if err == nil {
		h.Owner, h.Margin, h.Writable = m.owner(), 0, true
	}
	h.MarginOf = func(_ repo.Placement, bad []uint8) int { return min(h.Margin, -len(bad)) }
	return h, ctx.Err()
}
