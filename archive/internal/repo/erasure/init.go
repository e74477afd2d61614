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

// initialise marks the components that the configuration adds, and only then records
// the new shape in the marks. In the other order, a crash would leave folders that a
// shape covers and that have no mark, and those count as failed components. In this
// order they are still new after a crash, and the next call carries on.
func (a *admin) initialise(ctx context.Context, previous *config.Repo, dryRun bool) error {
	if a.marks.self.ReadOnly {
		return repo.ErrReadOnly
	}
	found, marks := a.marks.discover(ctx)
	if err := a.marks.refuseForeign(marks); err != nil {
		return err
	}
	if !a.marks.encrypted && slices.ContainsFunc(marks.healthy(), func(m markResult) bool { return m.mark.Encrypted }) {
		return repo.ErrEncrypted
	}
	if found == nil && previous != nil && previous.Erasure.Root() == a.marks.layout.Root() && shapeOf(previous.Erasure) == shapeOf(a.marks.layout) {
		if a.marks.encrypted && !previous.IsEncrypted() {
			return fmt.Errorf("none of its folders can be read, so it cannot be given a key: %w", marks.firstFailure(ctx))
		}
		return ctx.Err() // every component has failed, and none is added
	}
	before, err := a.mergePrevious(ctx, found, previous)
	if err != nil {
		return err
	}
	for i := range marks {
		marks[i].set = before.current
	}
	set, _ := before.find(before.current)
	added := slices.DeleteFunc(slices.Clone(marks), func(m markResult) bool { return m.err == nil || set.covers(m.at) })
	after := before.with(folderSet{ID: set.ID, Root: set.Root, Shapes: []shape{shapeOf(a.marks.layout)}})
	marks = a.marks.readRest(ctx, before, marks)

	if err := marks.checkOwner(a.marks.self); err != nil {
		return err
	}
	if err := a.checkAdded(ctx, after, added); err != nil || dryRun {
		return err
	}
	if err := a.create(ctx, before, added); err != nil {
		return err
	}
	return a.updateMarks(ctx, after, append(marks.healthy(), added...))
}

// mergePrevious joins what the marks at the configured path say with what those at the
// previous path say. It starts a new set if the path has no marks.
func (a *admin) mergePrevious(ctx context.Context, found *topology, previous *config.Repo) (*topology, error) {
	topo := new(topology)
	if previous != nil && previous.Type == config.TypeErasure && (found == nil || previous.Erasure.Root() != a.marks.layout.Root()) {
		old := newMarkStore(*previous, a.marks.self, &folderTable{limits: a.folders.limits})
		if earlier, marks := old.discover(ctx); earlier != nil {
			topo = earlier.with()
		} else if found == nil {
			return nil, fmt.Errorf("none of its present folders can be read, so its layout cannot change: %w", marks.firstFailure(ctx))
		}
	}
	if found == nil {
		found = &topology{current: newToken()}
		found = found.with(folderSet{ID: found.current, Root: a.marks.layout.Root()})
	}
	topo = topo.with(found.sets...)
	topo.current, topo.generation = found.current, max(topo.generation, found.generation)
	return topo, nil
}

// checkAdded refuses folders that hold something, and two paths that symbolic links
// make one folder, whose failure would cost an object two pieces.
func (a *admin) checkAdded(ctx context.Context, topo *topology, added markResults) error {
	errs := inParallel(added, func(m markResult) error {
		if !errors.Is(m.err, errNoMark) {
			return m.failure()
		}
		return m.do(ctx, a.folders.limits.read, func() error { return checkEmpty(m.path) })
	})
	if err := cmp.Or(errs...); err != nil {
		return err
	}
	components := a.folders.components(topo)
	resolved := inParallel(components, func(comp component) string {
		// A failed component is compared by its name alone.
		target, _ := call(ctx, comp.folder, a.folders.limits.brief, func() (string, error) { return resolve(comp.path), nil })
		return cmp.Or(target, comp.path)
	})
	seen := map[string]component{}
	for i, comp := range components {
		if other, ok := seen[resolved[i]]; ok {
			return fmt.Errorf("%s (%s) and %s (%s) are the same folder; give each its own", other.at, other.path, comp.at, comp.path)
		}
		seen[resolved[i]] = comp
	}
	return ctx.Err()
}

// create makes and marks the added components, or none of them.
func (a *admin) create(ctx context.Context, topo *topology, added markResults) error {
	var made []string
	for _, m := range added {
		paths, err := call(ctx, m.folder, a.folders.limits.write, func() ([]string, error) { return a.marks.createComponent(m.component, topo) })
		made = append(made, paths...)
		if err != nil {
			// The first failure is the one to report.
			_ = added[0].do(context.WithoutCancel(ctx), a.folders.limits.brief, func() error { return removeInReverse(made) })
			return m.unavailable(err)
		}
	}
	return nil
}

// updateMarks brings marks up to date with the topology and the owner. Readers merge
// the marks, so a component that cannot be written does not stop it.
func (a *admin) updateMarks(ctx context.Context, topo *topology, marks markResults) error {
	stale := slices.DeleteFunc(slices.Clone(marks), func(m markResult) bool {
		return m.err == nil && m.mark.Epoch == a.marks.self.Epoch && m.mark.Encrypted == a.marks.encrypted && sameSets(m.mark.Sets, topo.sets)
	})
	topo = topo.with()
	topo.generation++
	errs := a.marks.rewriteMarks(ctx, topo, stale)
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
