package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Servers honour conditional writes, refuse them, or ignore them without a
// word, and Ceph does each, depending on the bucket. So volumes exclude each
// other with plain writes and listings:
//
//  1. A volume writes a claim, under a key of its own, and then lists the claims.
//     Of two volumes at least one sees the other's, and withdraws.
//  2. It reads the mark again, in case a rival has finished and removed its claim.
//  3. It writes the mark, and removes its claim.
//
// That needs a server whose listings show every finished write. The mark is
// still written under a condition where the server takes one, which guards
// against a server with late listings, and against a Scout that writes no claims.

const (
	// claimLife is how long the claim of a volume that has crashed keeps others out.
	claimLife = 5 * time.Minute
	// claimUse is how long a volume acts on its claim. It is well short of
	// claimLife, so that its last request has ended before anyone disregards the claim.
	claimUse = 2 * time.Minute
	// claimRounds is how often a volume that meets a rival's claim starts again.
	claimRounds = 6
)

var errRival = errors.New("another volume is taking the repo over")

// replaceMark makes self the owner, unless the mark has changed since it was read.
func (r *Repo) replaceMark(ctx context.Context, old mark) error {
	for round := 1; ; round++ {
		err := r.claimAndWrite(ctx, old)
		if !errors.Is(err, errRival) || round == claimRounds {
			return err
		}
		// Both volumes may have withdrawn. A random pause lets one of them go first.
		if err := sleep(ctx, rand.N(r.limits.backoff<<round)); err != nil {
			return err
		}
	}
}

func (r *Repo) claimAndWrite(ctx context.Context, old mark) error {
	limited, cancel := context.WithTimeout(ctx, claimUse)
	defer cancel()
	defer r.withdrawClaim(ctx)
	err := r.claim(limited, old)
	if err == nil {
		err = r.writeMark(limited, old)
	}
	if err != nil && ctx.Err() == nil && limited.Err() != nil {
		return fmt.Errorf("%w: %s: the mark could not be written within %v; try again", repo.ErrUnavailable, r.where(), claimUse)
	}
	return err
}

func (r *Repo) claimPrefix() string { return path.Join(r.place.Prefix, "scout-claims") + "/" }

func (r *Repo) claimKey(by repo.Identity) string {
	return fmt.Sprintf("%s%d.%x", r.claimPrefix(), by.Epoch, by.Volume)
}

// claim is step 1.
func (r *Repo) claim(ctx context.Context, old mark) error {
	own := r.claimKey(r.self)
	if err := r.putWhole(ctx, own, []byte("claim\n"), condition{}); err != nil {
		return err
	}
	claims, err := r.page(ctx, r.claimPrefix(), "")
	if err != nil {
		return err
	}
	// Ages are by the server's clock, unless its listing is late.
	now := time.Now()
	if i := slices.IndexFunc(claims, func(c minio.ObjectInfo) bool { return c.Key == own }); i >= 0 {
		now = claims[i].LastModified
	}
	for _, c := range claims {
		finished := c.Key == r.claimKey(old.owner())
		if left := claimLife - now.Sub(c.LastModified); c.Key != own && !finished && left > 0 {
			return fmt.Errorf("%s: %w (%s); if that was interrupted, try again in %v", r.where(), errRival, c.Key, left.Round(time.Second))
		}
	}
	return nil
}

// withdrawClaim may fail, since the claim then lapses by itself.
func (r *Repo) withdrawClaim(ctx context.Context) {
	ctx, cancel := r.cleanUpContext(ctx)
	defer cancel()
	_ = r.remove(ctx, r.claimKey(r.self))
}

// writeMark is steps 2 and 3. It tries each form of the condition until the
// server takes one. The mark is read before each, so a condition that failed
// because of a rival is never mistaken for a form that the server dislikes.
func (r *Repo) writeMark(ctx context.Context, old mark) error {
	raw, err := encodeMark(mark{Version: markVersion, Archive: r.self.Archive, Repo: r.name, Epoch: r.self.Epoch, Volume: r.self.Volume})
	if err != nil {
		return err
	}
	var failure error
	for _, c := range append(conditionsOn(old.etag), condition{}) {
		now, err := r.readMark(ctx)
		if err != nil && !errors.Is(err, repo.ErrUnmarked) {
			return err
		}
		if now != old {
			// It may be this volume's own: a write that is repeated fails its condition.
			return r.checkOwner(ctx)
		}
		failure = r.putWhole(ctx, r.markKey(), raw, c)
		if !rejected(failure) {
			break
		}
	}
	// A write may have succeeded though its answer was lost, so the mark decides.
	if err := r.checkOwner(ctx); err != nil {
		return cmp.Or(failure, err)
	}
	return nil
}

// A condition makes a write depend on what the key holds. The zero value is none.
type condition struct {
	absent bool   // If-None-Match: *
	etag   string // If-Match
	bare   bool   // the etag goes without quotes, which is how Ceph 16 wants it
}

// conditionsOn gives the ways to require that a key has an etag, or for none, is absent.
func conditionsOn(etag string) []condition {
	if etag == "" {
		return []condition{{absent: true}}
	}
	return []condition{{etag: etag}, {etag: etag, bare: true}}
}

func (c condition) apply(q request, options *minio.PutObjectOptions) {
	switch {
	case c.absent:
		options.SetMatchETagExcept("*")
	case c.bare:
		q.bareIfMatch = c.etag
	case c.etag != "":
		options.SetMatchETag(c.etag)
	}
}
