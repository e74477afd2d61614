// Package s3 stores objects in an S3 bucket. docs/format-objects.md gives the bytes.
//
// Each Put makes one S3 object under a key of its own: checksummed cells, then a
// trailer that describes them. Redundancy is the server's job, so damage is
// detected here but can be mended only from a copy in another repo.
//
// The mark is an object too. It is read before every change, and again before
// Put returns. It is replaced by a conditional write, so two volumes cannot
// both take over on a server that honours If-Match.
//
// A request that fails in a way that may pass is repeated with backoff, and one
// that stops making progress is cut off. A Put holds four parts of 8 MiB at
// most, and a Read holds one.
package s3

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Repo is an S3 repo. It implements repo.Repo.
type Repo struct {
	name   string
	place  config.S3
	self   repo.Identity
	client *minio.Core
	limits limits
}

type limits struct {
	read, write time.Duration // without progress
	backoff     time.Duration // before the first retry
	page        int           // keys in one listing
}

// Open opens a repo without changing it. A server that cannot be reached does
// not stop it, nor does another owner; another archive's mark does.
func Open(ctx context.Context, cfg config.Repo, self repo.Identity) (*Repo, error) {
	r, err := newRepo(cfg, self)
	if err != nil {
		return nil, err
	}
	if _, err := r.ownMark(ctx); errors.Is(err, repo.ErrForeign) {
		return nil, r.wrap(err)
	}
	return r, ctx.Err()
}

func newRepo(cfg config.Repo, self repo.Identity) (*Repo, error) {
	r := &Repo{name: cfg.Name, place: cfg.S3, self: self, limits: limits{
		read: 5 * time.Second, write: 15 * time.Second, backoff: 100 * time.Millisecond, page: 1000,
	}}
	keys, err := loadCredentials(cfg.S3.CredentialsFile)
	if err != nil {
		return nil, r.wrap(err)
	}
	endpoint, err := url.Parse(cfg.S3.Endpoint)
	if err != nil {
		return nil, r.wrap(err)
	}
	// The library's retries are off: they cannot resume a body or bound a stall.
	r.client, err = minio.NewCore(endpoint.Host, &minio.Options{
		Creds: keys, Secure: endpoint.Scheme == "https", Region: cfg.S3.Region, MaxRetries: 1,
	})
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

// Health implements repo.Repo. The bucket is the one component.
func (r *Repo) Health(ctx context.Context) (repo.Health, error) {
	m, err := r.ownMark(ctx)
	h := repo.Health{Components: []repo.Component{{Name: "bucket", Where: r.where(), Err: err}}, Margin: -1}
	if err == nil {
		h.Owner, h.Margin, h.Writable = m.owner(), 0, true
	}
	h.MarginOf = func(_ repo.Placement, bad []uint8) int { return min(h.Margin, -len(bad)) }
	return h, ctx.Err()
}
