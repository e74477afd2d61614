package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/config"
)

// Init creates and marks the components that cfg adds. See backend.Init.
func Init(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	r := newRepo(cfg, self)
	return r.wrap(r.initialise(ctx, previous, false))
}

// Check makes the checks of Init, and changes nothing.
func Check(ctx context.Context, cfg config.Repo, previous *config.Repo, self repo.Identity) error {
	r := newRepo(cfg, self)
	return r.wrap(r.initialise(ctx, previous, true))
}

// initialise marks the new folders before any mark says that they exist. If it
// is interrupted they are still new, and the next call carries on.
func (r *Repo) initialise(ctx context.Context, previous *config.Repo, dryRun bool) error {
	if r.self.ReadOnly {
		return repo.ErrReadOnly
	}
	found, marks := r.survey(ctx)
	if err := r.refuseForeign(marks); err != nil {
		return err
	}
	if found == nil && previous != nil && previous.Erasure.Root() == r.layout.Root() && shapeOf(previous.Erasure) == shapeOf(r.layout) {
		return ctx.Err() // every component has failed, and none is added
	}
	before, err := r.inherit(ctx, found, previous)
	if err != nil {
		return err
	}
	for i := range marks {
		marks[i].set = before.current
	}
	set, _ := before.find(before.current)
	added := slices.DeleteFunc(slices.Clone(marks), func(m reading) bool { return m.err == nil || set.covers(m.at) })
	after := before.with(folderSet{ID: set.ID, Root: set.Root, Shapes: []shape{shapeOf(r.layout)}})
	marks = r.readRest(ctx, before, marks)

	if err := marks.checkOwner(r.self); err != nil {
		return err
	}
	if err := r.checkAdded(ctx, after, added); err != nil || dryRun {
		return err
	}
	if err := r.create(ctx, before, added); err != nil {
		return err
	}
	return r.announce(ctx, after, append(marks.sound(), added...))
}

// refuseForeign keeps out of folders that belong to something else. Two repos
// in one folder would each collect the other's objects as garbage.
func (r *Repo) refuseForeign(marks readings) error {
	for _, m := range marks {
		if errors.Is(m.err, repo.ErrForeign) {
			return m.failure()
		}
		if m.err == nil && m.mark.Repo != r.name {
			return fmt.Errorf("%s: %w (repo %s); use that name, or choose another folder", m.path, repo.ErrForeign, m.mark.Repo)
		}
	}
	return nil
}

// inherit joins what the marks at the configured path say with what those at the
// previous path say. It starts a new set if the path has no marks.
func (r *Repo) inherit(ctx context.Context, found *catalog, previous *config.Repo) (*catalog, error) {
	c := new(catalog)
	if previous != nil && previous.Type == config.TypeErasure && (found == nil || previous.Erasure.Root() != r.layout.Root()) {
		old := newRepo(*previous, r.self)
		old.limits = r.limits
		if earlier, marks := old.survey(ctx); earlier != nil {
			c = earlier.with()
		} else if found == nil {
			return nil, fmt.Errorf("none of its present folders can be read, so its layout cannot change: %w", marks.firstFailure(ctx))
		}
	}
	if found == nil {
		found = &catalog{current: newToken()}
		found = found.with(folderSet{ID: found.current, Root: r.layout.Root()})
	}
	c = c.with(found.sets...)
	c.current, c.generation = found.current, max(c.generation, found.generation)
	return c, nil
}

// checkAdded refuses folders that hold something, or that are really one.
func (r *Repo) checkAdded(ctx context.Context, c *catalog, added readings) error {
	errs := each(added, func(m reading) error {
		if !errors.Is(m.err, errNoMark) {
			return m.failure()
		}
		return m.do(ctx, r.limits.read, func() error { return checkEmpty(m.path) })
	})
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	sites := r.sites(c)
	resolved := each(sites, func(s site) string {
		// A failed component is compared by its name alone.
		target, _ := call(ctx, s.folder, r.limits.brief, func() (string, error) { return resolve(s.path), nil })
		return cmp.Or(target, s.path)
	})
	seen := map[string]site{}
	for i, s := range sites {
		if other, ok := seen[resolved[i]]; ok {
			return fmt.Errorf("%s (%s) and %s (%s) are the same folder; give each its own", other.at, other.path, s.at, s.path)
		}
		seen[resolved[i]] = s
	}
	return ctx.Err()
}

// create makes and marks the added components, or none of them.
func (r *Repo) create(ctx context.Context, c *catalog, added readings) error {
	var made []string
	for _, m := range added {
		paths, err := call(ctx, m.folder, r.limits.write, func() ([]string, error) { return r.establish(m.site, c) })
		made = append(made, paths...)
		if err != nil {
			// The first failure is the one to report.
			_ = added[0].do(context.WithoutCancel(ctx), r.limits.brief, func() error { return removeInReverse(made) })
			return m.unavailable(err)
		}
	}
	return nil
}

// announce brings marks up to date with the catalog and the owner. Readers merge
// the marks, so a component that cannot be written does not stop it.
func (r *Repo) announce(ctx context.Context, c *catalog, marks readings) error {
	stale := slices.DeleteFunc(slices.Clone(marks), func(m reading) bool {
		return m.err == nil && m.mark.Epoch == r.self.Epoch && sameSets(m.mark.Sets, c.sets)
	})
	c = c.with()
	c.generation++
	errs := r.rewriteMarks(ctx, c, stale)
	for _, err := range errs {
		if errors.Is(err, repo.ErrNotOwner) {
			return err
		}
	}
	if len(stale) == len(marks) && !slices.Contains(errs, nil) {
		return cmp.Or(errs...)
	}
	return ctx.Err()
}

func (r *Repo) rewriteMarks(ctx context.Context, c *catalog, marks readings) []error {
	return each(marks, func(m reading) error {
		err := m.do(ctx, r.limits.write, func() error { return r.writeMark(m.site, r.markFor(m.site, c), false) })
		if err != nil && !errors.Is(err, repo.ErrNotOwner) {
			return m.unavailable(err)
		}
		return err
	})
}
