package erasure

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// takeOwnership rewrites every mark that can be read, so that it names self.
//
// The old owner may still be running, and nothing tells it of the takeover but the
// marks. It reads those of a group before each change there, and stops if any one
// names a newer owner. A write checks each mark again after its rename, and fails if
// one has been taken over by then. A delete needs E+1 marks, so that it cannot go
// ahead on only the components that this takeover missed.
func (a *admin) takeOwnership(ctx context.Context) error {
	topo, marks, err := a.discoverForChange(ctx)
	if err != nil {
		return err
	}
	if err := marks.checkSuccessor(a.marks.self); err != nil {
		return err
	}
	healthy := marks.healthy()
	errs := a.marks.rewriteMarks(ctx, topo, healthy)
	missed := map[component]bool{}
	for i, err := range errs {
		if errors.Is(err, repo.ErrNotOwner) {
			return err
		}
		missed[healthy[i].component] = err != nil
	}
	// The old owner can delete from a group while it finds E+1 marks there that still
	// name it. So the takeover fails if that many could be read and not rewritten.
	for _, g := range a.folders.groups(topo) {
		if g.margin(func(block int) bool { return missed[g.components[block]] }) < 0 {
			return cmp.Or(errs...)
		}
	}
	if !slices.Contains(errs, nil) {
		return cmp.Or(errs...)
	}
	return ctx.Err()
}

func (a *admin) discoverForChange(ctx context.Context) (*topology, markResults, error) {
	if a.marks.self.ReadOnly {
		return nil, nil, repo.ErrReadOnly
	}
	topo, marks := a.marks.discoverAll(ctx)
	if topo == nil {
		return nil, nil, marks.firstFailure(ctx)
	}
	return topo, marks, a.marks.refuseForeign(marks.healthy())
}
