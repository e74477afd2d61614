package s3

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"

	"github.com/zeebo/blake3"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

const (
	markVersion = 1
	maxMark     = 4096
)

var (
	errNoMark  = fmt.Errorf("%w; check the bucket and prefix, or mark them again with scoutctl repo rebuild --replace 0", repo.ErrUnmarked)
	errBadMark = fmt.Errorf("%w (scout-mark is damaged); mark the bucket again with scoutctl repo rebuild --replace 0", repo.ErrUnmarked)
)

// mark is the object that makes a bucket, or a prefix in it, a repo.
type mark struct {
	Version int     `json:"version"`
	Archive repo.ID `json:"archive"`
	Repo    string  `json:"repo"`
	Epoch   uint64  `json:"epoch"`
	Volume  repo.ID `json:"volume"`

	etag string // as read, even if it is damaged
}

func (m mark) owner() repo.Identity {
	return repo.Identity{Archive: m.Archive, Volume: m.Volume, Epoch: m.Epoch}
}

func encodeMark(m mark) ([]byte, error) {
	line, err := json.Marshal(m)
	return fmt.Appendf(nil, "%s\n%x\n", line, blake3.Sum256(line)), err
}

func decodeMark(raw []byte) (mark, error) {
	var m mark
	line, sum, _ := bytes.Cut(raw, []byte("\n"))
	if string(sum) != fmt.Sprintf("%x\n", blake3.Sum256(line)) || json.Unmarshal(line, &m) != nil {
		return mark{}, errBadMark
	}
	if m.Version != markVersion {
		return mark{}, repo.FormatError{Found: m.Version, Known: markVersion}
	}
	return m, nil
}

func (r *Repo) markKey() string { return path.Join(r.place.Prefix, "scout-mark") }

func (r *Repo) readMark(ctx context.Context) (mark, error) {
	raw, about, err := r.get(ctx, r.markKey(), 0, make([]byte, maxMark))
	if denied(err) {
		// AWS gives the same refusal for a key that is absent, unless the keys may list.
		err = fmt.Errorf("%w and %s", err, listBucket.permission)
	}
	if err != nil && !missing(err) {
		return mark{}, err
	}
	m, bad := decodeMark(raw)
	m.etag = about.ETag
	if missing(err) {
		bad = errNoMark
	}
	if bad != nil {
		return m, fmt.Errorf("%w: %s: %w", repo.ErrUnavailable, r.where(), bad)
	}
	return m, nil
}

// ownMark reads the mark, which must be this archive's.
func (r *Repo) ownMark(ctx context.Context) (mark, error) {
	m, err := r.readMark(ctx)
	if err == nil && m.Archive != r.self.Archive {
		return m, fmt.Errorf("%s: %w", r.where(), repo.OtherArchive(m.Archive))
	}
	return m, err
}

// markToChange reads the mark for a caller that means to change the repo.
func (r *Repo) markToChange(ctx context.Context) (mark, error) {
	if r.self.ReadOnly {
		return mark{}, repo.ErrReadOnly
	}
	m, err := r.ownMark(ctx)
	if err == nil && m.Repo != r.name {
		return m, fmt.Errorf("%s: %w (repo %s); use that name, or choose another prefix", r.where(), repo.ErrForeign, m.Repo)
	}
	return m, err
}

func (r *Repo) checkOwner(ctx context.Context) error {
	m, err := r.markToChange(ctx)
	if err == nil && m.owner() != r.self {
		return repo.NotOwner(m.owner(), r.self)
	}
	return err
}

// Init marks a new repo, in a bucket that exists. See backend.Init.
func Init(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	return prepare(ctx, cfg, previous, self, false)
}

// Check makes the checks of Init, and changes nothing.
func Check(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	return prepare(ctx, cfg, previous, self, true)
}

func prepare(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity, dryRun bool) error {
	r, err := newRepo(cfg, self)
	if err != nil && unchanged(cfg, previous) {
		return nil // a repo without its keys is a failed component, and Survey warns of it
	}
	if err != nil {
		return err
	}
	if unchanged(cfg, previous) {
		ctx = repo.WithPatience(ctx, 0) // an outage would not change the outcome
	}
	return r.wrap(r.initialise(r.briefly(ctx), previous, dryRun))
}

func (r *Repo) initialise(ctx context.Context, previous *config.Repo, dryRun bool) error {
	err := r.checkOwner(ctx)
	switch {
	case !errors.Is(err, repo.ErrUnavailable) || errors.Is(err, repo.ErrForeign):
		return err
	case previous != nil && (&Repo{place: previous.S3}).where() == r.where():
		return nil // a failed component
	case !errors.Is(err, errNoMark):
		return err
	case previous != nil:
		return fmt.Errorf("%s has no mark, and the repo's objects are elsewhere; copy them and scout-mark there first, or add a repo with another name", r.where())
	}
	page, err := r.page(ctx, r.objectPrefix(), "")
	if err != nil {
		return err
	}
	if len(page) > 0 {
		return fmt.Errorf("%s has no mark and is not empty (it holds %q); choose another prefix", r.where(), page[0].Key)
	}
	if dryRun {
		return nil
	}
	return r.replaceMark(ctx, mark{})
}

// Owner reads a repo's archive id and owner. See backend.Owner.
func Owner(ctx context.Context, cfg config.Repo) (repo.Identity, error) {
	r, err := newRepo(cfg, repo.Identity{ReadOnly: true})
	if err != nil {
		return repo.Identity{}, err
	}
	m, err := r.readMark(ctx)
	return m.owner(), r.wrap(err)
}

// TakeOwnership marks the repo for self. See backend.TakeOwnership.
func TakeOwnership(ctx context.Context, cfg config.Repo, self repo.Identity) error {
	r, err := newRepo(cfg, self)
	if err != nil {
		return err
	}
	m, err := r.markToChange(ctx)
	switch {
	case err != nil:
		return r.wrap(err)
	case m.owner() == self:
		return nil
	case m.owner().Supersedes(self):
		return r.wrap(repo.NotOwner(m.owner(), self))
	}
	return r.wrap(r.replaceMark(ctx, m))
}

// Adopt marks a bucket that has lost its mark. See backend.Adopt.
func Adopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string) error {
	r, err := newRepo(cfg, self)
	if err != nil {
		return err
	}
	old, needed, err := r.checkAdopt(ctx, block)
	if needed {
		err = r.replaceMark(ctx, old)
	}
	return r.wrap(err)
}

// CheckAdopt makes the checks of Adopt, and changes nothing.
func CheckAdopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string) (needed bool, err error) {
	r, err := newRepo(cfg, self)
	if err != nil {
		return false, err
	}
	_, needed, err = r.checkAdopt(ctx, block)
	return needed, r.wrap(err)
}

func (r *Repo) checkAdopt(ctx context.Context, block string) (old mark, needed bool, err error) {
	if block != "0" {
		return old, false, fmt.Errorf("no block %q; an S3 repo has only block 0", block)
	}
	if old, err = r.markToChange(ctx); errors.Is(err, repo.ErrUnmarked) {
		return old, true, nil
	}
	return old, false, r.checkOwner(ctx)
}
