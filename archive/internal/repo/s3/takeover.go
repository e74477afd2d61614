package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// Of two volumes that take a repo over at once, only one may succeed. Unguarded, each
// could read the old mark, write its own and read that back before the other's write
// arrives, and both would go on as the owner.
//
// A conditional write would prevent that, but servers honour those, refuse them, or
// ignore them without a word, and Ceph does each, depending on the bucket. So
// volumes exclude each other with plain writes and listings:
//
//  1. A volume declares its intent by writing a key of its own, and then lists the
//     intents. Of two volumes, the one that lists later sees the other's key. A
//     volume that sees another's withdraws.
//  2. It reads the mark again, in case another volume has finished its takeover and
//     removed its intent before the listing.
//  3. It writes the mark, and removes its intent.
//
// That needs a server whose listings show every finished write. The mark is still
// written under a condition where the server takes one, which guards against a
// server with late listings, and against a release that declares no intent.

const (
	// intentLifetime is how long the intent of a volume that has crashed keeps others out.
	intentLifetime = 5 * time.Minute
	// intentUsableFor is how long a volume acts on its intent. It is well short of
	// intentLifetime, so that its last request has ended before anyone disregards the intent.
	intentUsableFor = 2 * time.Minute
	// takeoverRounds is how often a volume that meets another's intent starts again.
	takeoverRounds = 6
)

var errCompetingTakeover = errors.New("another volume is taking the repo over")

// takeOwnership makes self the owner, unless a volume that supersedes it is.
func (st *markStore) takeOwnership(ctx context.Context) error {
	m, err := st.markToChange(ctx)
	switch {
	case err != nil:
		return err
	case m.Owner() == st.self:
		return nil
	case m.Owner().Supersedes(st.self):
		return repo.NotOwner(m.Owner(), st.self)
	}
	return st.replaceMark(ctx, m)
}

// replaceMark makes self the owner, unless the mark has changed since it was read.
func (st *markStore) replaceMark(ctx context.Context, old mark) error {
	for round := 1; ; round++ {
		err := st.tryReplaceMark(ctx, old)
		if !errors.Is(err, errCompetingTakeover) || round == takeoverRounds {
			return err
		}
		// Both volumes may have withdrawn. A random pause lets one of them go first.
		if err := sleep(ctx, rand.N(st.bucket.requests.limits.backoff<<round)); err != nil {
			return err
		}
	}
}

func (st *markStore) tryReplaceMark(ctx context.Context, old mark) error {
	limited, cancel := context.WithTimeout(ctx, intentUsableFor)
	defer cancel()
	defer st.withdrawIntent(ctx)
	err := st.declareIntent(limited, old)
	if err == nil {
		err = st.writeMark(limited, old)
	}
	if err != nil && ctx.Err() == nil && limited.Err() != nil {
		return fmt.Errorf("%w: %s: the mark could not be written within %v; try again", repo.ErrUnavailable, st.bucket.url, intentUsableFor)
	}
	return err
}

// declareIntent is step 1. It disregards the intent of the owner in the old mark,
// whose takeover has finished.
func (st *markStore) declareIntent(ctx context.Context, old mark) error {
	own := st.naming.intentKey(st.self)
	if err := st.bucket.putWhole(ctx, own, []byte("claim\n"), condition{}); err != nil {
		return err
	}
	intents, err := st.bucket.page(ctx, st.naming.intentPrefix(), "")
	if err != nil {
		return err
	}
	// Ages are by the server's clock, unless its listing is late.
	now := time.Now()
	if i := slices.IndexFunc(intents, func(c minio.ObjectInfo) bool { return c.Key == own }); i >= 0 {
		now = intents[i].LastModified
	}
	for _, c := range intents {
		finished := c.Key == st.naming.intentKey(old.Owner())
		left := intentLifetime - now.Sub(c.LastModified)
		if c.Key != own && !finished && left > 0 {
			return fmt.Errorf("%s: %w (%s); if that was interrupted, try again in %v", st.bucket.url, errCompetingTakeover, c.Key, left.Round(time.Second))
		}
	}
	return nil
}

// withdrawIntent may fail, since the intent then lapses by itself.
func (st *markStore) withdrawIntent(ctx context.Context) {
	ctx, cancel := st.bucket.requests.cleanUpContext(ctx)
	defer cancel()
	_ = st.bucket.remove(ctx, st.naming.intentKey(st.self))
}

// writeMark is steps 2 and 3. It tries each form of the condition until the
// server takes one. The mark is read before each, so a condition that failed
// because another volume wrote the mark is never mistaken for a form that the
// server does not support.
func (st *markStore) writeMark(ctx context.Context, old mark) error {
	raw, err := repo.EncodeMark(repo.NewMark(st.name, st.self, st.encrypted))
	if err != nil {
		return err
	}
	var failure error
	for _, c := range append(conditionsOn(old.etag), condition{}) {
		now, err := st.readMark(ctx)
		if err != nil && !errors.Is(err, repo.ErrUnmarked) {
			return err
		}
		if now != old {
			// It may be this volume's own: a write that is repeated fails its condition.
			return st.checkOwner(ctx)
		}
		failure = st.bucket.putWhole(ctx, st.naming.markKey(), raw, c)
		if !rejected(failure) {
			break
		}
	}
	// A write may have succeeded though its answer was lost, so the mark decides.
	if err := st.checkOwner(ctx); err != nil {
		return cmp.Or(failure, err)
	}
	return nil
}
