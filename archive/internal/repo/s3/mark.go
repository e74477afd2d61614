package s3

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

const maxMark = 4096

var (
	errNoMark  = fmt.Errorf("%w; check the bucket and prefix, or mark them again with scoutctl repo rebuild --replace 0", repo.ErrUnmarked)
	errBadMark = fmt.Errorf("%w (scout-mark is damaged); mark the bucket again with scoutctl repo rebuild --replace 0", repo.ErrUnmarked)
)

// mark is the object that makes a bucket, or a prefix in it, a repo.
type mark struct {
	repo.Mark
	etag string // as read, even if the mark is damaged
}

// A markStore reads and replaces the mark of one repo on behalf of one identity.
// It keeps no copy, because only a fresh read shows that another volume has taken over.
type markStore struct {
	name   string
	self   repo.Identity
	bucket *bucket
	naming naming
	// encrypted says whether the configuration has a key file.
	encrypted bool
}

func newMarkStore(cfg config.Repo, self repo.Identity) (*markStore, error) {
	b, err := newBucket(cfg.S3)
	if err != nil {
		return nil, repo.Wrap(cfg.Name, err)
	}
	return &markStore{
		name: cfg.Name, self: self, bucket: b, naming: naming{prefix: cfg.S3.Prefix, archive: self.Archive}, encrypted: cfg.IsEncrypted(),
	}, nil
}

func (st *markStore) readMark(ctx context.Context) (mark, error) {
	raw, about, err := st.bucket.get(ctx, st.naming.markKey(), 0, make([]byte, maxMark))
	if denied(err) {
		// AWS gives the same refusal for a key that is absent, unless the keys may list.
		err = fmt.Errorf("%w and %s", err, listBucket.permission)
	}
	if err != nil && !missing(err) {
		return mark{}, err
	}
	stored, bad := repo.DecodeMark[repo.Mark](raw, errBadMark)
	m := mark{Mark: stored, etag: about.ETag}
	if missing(err) {
		bad = errNoMark
	}
	if bad != nil {
		return m, fmt.Errorf("%w: %s: %w", repo.ErrUnavailable, st.bucket.url, bad)
	}
	return m, nil
}

// ownMark reads the mark, which must be this archive's.
func (st *markStore) ownMark(ctx context.Context) (mark, error) {
	m, err := st.readMark(ctx)
	if err == nil && m.Archive != st.self.Archive {
		return m, fmt.Errorf("%s: %w", st.bucket.url, repo.OtherArchive(m.Archive))
	}
	return m, err
}

// markToChange reads the mark for a caller that means to change the repo.
func (st *markStore) markToChange(ctx context.Context) (mark, error) {
	if st.self.ReadOnly {
		return mark{}, repo.ErrReadOnly
	}
	m, err := st.ownMark(ctx)
	if err == nil && m.Repo != st.name {
		return m, fmt.Errorf("%s: %w (repo %s); use that name, or choose another prefix", st.bucket.url, repo.ErrForeign, m.Repo)
	}
	return m, err
}

func (st *markStore) checkOwner(ctx context.Context) error {
	_, err := st.ownedMark(ctx)
	return err
}

// ownedMark reads the mark, which must name self as the owner.
func (st *markStore) ownedMark(ctx context.Context) (mark, error) {
	m, err := st.markToChange(ctx)
	if err == nil && m.Owner() != st.self {
		return m, repo.NotOwner(m.Owner(), st.self)
	}
	return m, err
}

// initialise marks a new repo, whose prefix must hold no objects. A configured repo
// that cannot show its mark is left as it is: the server may have lost its disks for a
// while, and a new mark would make every object seem lost for good.
func (st *markStore) initialise(ctx context.Context, previous *config.Repo, dryRun bool) error {
	m, err := st.ownedMark(ctx)
	switch {
	case err == nil:
		return st.markEncrypted(ctx, m, dryRun)
	case !errors.Is(err, repo.ErrUnavailable) || errors.Is(err, repo.ErrForeign):
		return err
	case previous != nil && st.encrypted && !previous.IsEncrypted():
		return fmt.Errorf("its mark cannot be read, so it cannot be given a key: %w", err)
	case previous != nil && urlOf(previous.S3) == st.bucket.url:
		return nil // a failed component
	case !errors.Is(err, errNoMark):
		return err
	case previous != nil:
		return fmt.Errorf("%s has no mark, and the repo's objects are elsewhere; copy them and scout-mark there first, or add a repo with another name", st.bucket.url)
	}
	page, err := st.bucket.page(ctx, st.naming.objectPrefix(), "")
	if err != nil {
		return err
	}
	if len(page) > 0 {
		return fmt.Errorf("%s has no mark and is not empty (it holds %q); choose another prefix", st.bucket.url, page[0].Key)
	}
	if dryRun {
		return nil
	}
	return st.replaceMark(ctx, mark{})
}

// markEncrypted brings the volume's own mark up to date, if the repo has been given a key.
func (st *markStore) markEncrypted(ctx context.Context, m mark, dryRun bool) error {
	if m.Encrypted && !st.encrypted {
		return repo.ErrEncrypted
	}
	if m.Encrypted == st.encrypted || dryRun {
		return nil
	}
	if err := st.replaceMark(ctx, m); err != nil {
		return err
	}
	// The owner is the same before and after, so replaceMark cannot tell whether its write took effect.
	m, err := st.ownedMark(ctx)
	if err == nil && !m.Encrypted {
		return fmt.Errorf("%w: %s: the mark could not be rewritten; try again", repo.ErrUnavailable, st.bucket.url)
	}
	return err
}

func (st *markStore) checkAdopt(ctx context.Context, block string) (old mark, needed bool, err error) {
	if block != "0" && block != repo.AllBlocks {
		return old, false, fmt.Errorf("no block %q; an S3 repo has only block 0", block)
	}
	old, err = st.markToChange(ctx)
	if errors.Is(err, repo.ErrUnmarked) {
		return old, true, nil
	}
	return old, false, st.checkOwner(ctx)
}
