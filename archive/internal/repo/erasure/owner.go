package erasure

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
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
		votes[m.mark.Archive]++
		if votes[m.mark.Archive] > votes[r.self.Archive] {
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
