package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Owner reads a repo's archive id and newest owner. See backend.Owner.
func Owner(ctx context.Context, cfg config.Repo) (repo.Identity, error) {
	r := newRepo(cfg, repo.Identity{ReadOnly: true})
	marks := r.readMarks(ctx, r.configured())
	votes := map[[16]byte]int{}
	for _, m := range marks {
		if m.mark.Version == 0 {
			continue
		}
		if votes[m.mark.Archive]++; votes[m.mark.Archive] > votes[r.self.Archive] {
			r.self.Archive = m.mark.Archive
		}
	}
	if len(votes) > 0 {
		_, marks = r.surveyAll(ctx)
	}
	owner, found := marks.owner()
	if !found {
		return repo.Identity{}, r.wrap(marks.firstFailure(ctx))
	}
	return owner, ctx.Err()
}

// TakeOwnership marks every reachable component for self. See backend.TakeOwnership.
func TakeOwnership(ctx context.Context, cfg config.Repo, self repo.Identity) error {
	r := newRepo(cfg, self)
	return r.wrap(r.takeOwnership(ctx))
}

func (r *Repo) takeOwnership(ctx context.Context) error {
	c, marks, err := r.surveyToChange(ctx)
	if err != nil {
		return err
	}
	if err := marks.checkSuccessor(r.self); err != nil {
		return err
	}
	sound := marks.sound()
	errs := r.rewriteMarks(ctx, c, sound)
	missed := map[site]bool{}
	for i, err := range errs {
		if errors.Is(err, repo.ErrNotOwner) {
			return err
		}
		missed[sound[i].site] = err != nil
	}
	// The old owner can delete from a group while it sees E+1 marks of its own.
	for _, g := range r.groups(c) {
		if g.margin(func(block int) bool { return missed[g.sites[block]] }) < 0 {
			return cmp.Or(errs...)
		}
	}
	if !slices.Contains(errs, nil) {
		return cmp.Or(errs...)
	}
	return ctx.Err()
}

func (r *Repo) surveyToChange(ctx context.Context) (*catalog, readings, error) {
	if r.self.ReadOnly {
		return nil, nil, repo.ErrReadOnly
	}
	c, marks := r.surveyAll(ctx)
	if c == nil {
		return nil, nil, marks.firstFailure(ctx)
	}
	return c, marks, r.refuseForeign(marks.sound())
}

// Adopt marks a replacement for a failed component. See backend.Adopt.
func Adopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string) error {
	r := newRepo(cfg, self)
	c, s, err := r.checkAdopt(ctx, block)
	if err != nil || s == nil {
		return r.wrap(err)
	}
	return r.wrap(s.do(ctx, r.limits.write, func() error {
		_, err := r.establish(*s, c)
		return err
	}))
}

// CheckAdopt makes the checks of Adopt, and changes nothing.
func CheckAdopt(ctx context.Context, cfg config.Repo, self repo.Identity, block string) (needed bool, err error) {
	r := newRepo(cfg, self)
	_, s, err := r.checkAdopt(ctx, block)
	return s != nil && err == nil, r.wrap(err)
}

// checkAdopt returns the site to mark, or nil if the block is sound.
func (r *Repo) checkAdopt(ctx context.Context, block string) (*catalog, *site, error) {
	c, marks, err := r.surveyToChange(ctx)
	if err != nil {
		return nil, nil, err
	}
	if err := marks.checkOwner(r.self); err != nil {
		return nil, nil, err
	}
	s, err := r.failedSite(marks, block)
	if s == nil {
		return nil, nil, err
	}
	return c, s, s.do(ctx, r.limits.write, func() error {
		if err := checkEmpty(s.path); err != nil && !r.holdsOwnPieces(*s) {
			return err
		}
		return nil
	})
}

func (r *Repo) failedSite(marks readings, block string) (*site, error) {
	named := slices.DeleteFunc(marks, func(m reading) bool {
		return strconv.Itoa(m.at.Block) != block && m.path != filepath.Clean(block)
	})
	if len(named) == 0 {
		return nil, fmt.Errorf("no block %q; give a number from 0 to %d, or a component's folder", block, shapeOf(r.layout).blocks()-1)
	}
	failed := slices.DeleteFunc(named, func(m reading) bool { return m.err == nil })
	switch {
	case len(failed) == 0:
		return nil, nil
	case len(failed) > 1:
		return nil, fmt.Errorf("block %s has failed in %d folders, such as %s and %s; name the folder that was replaced",
			block, len(failed), failed[0].path, failed[1].path)
	case !errors.Is(failed[0].err, repo.ErrUnmarked):
		return nil, failed[0].failure()
	}
	return &failed[0].site, nil
}

// holdsOwnPieces recognises a component that has lost only its mark, by the
// first piece in it that describes itself.
func (r *Repo) holdsOwnPieces(s site) (own bool) {
	// What cannot be read proves nothing either way.
	_ = filepath.WalkDir(s.path+"/", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			if d, err := readTrailer(path); err == nil {
				at := config.Component{Pod: d.pod, Cap: d.cap, Block: (d.first + d.piece) % d.pieces()}
				own = d.archive == r.self.Archive && d.set == s.set && at == s.at
				return fs.SkipAll
			}
		}
		return nil
	})
	return own
}
