package journal

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/archive/object"
	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/archive/stored"
	"github.com/scout-archive/scout/internal/core"
)

// Verify reads a repo's chain as a recovery would need it. If it has a gap, the next Store makes a new image.
func (w Writer) Verify(ctx context.Context, name string) error {
	catalog := w.Client.Catalog()
	journals, _, err := catalog.Journals(ctx)
	if err != nil {
		return err
	}
	chain := journals[name].Current
	for id := chain.Last; id != (core.ObjectID{}) && !chain.Broken && err == nil; {
		id, err = w.verify(ctx, id)
	}
	if _, lost := errors.AsType[*repo.LostError](err); lost || errors.Is(err, core.ErrNoObject) || errors.Is(err, object.ErrMalformed) {
		err = catalog.BreakChain(ctx, name, chain.First) // which does nothing if it has only been replaced
	}
	if err != nil {
		return fmt.Errorf("verify the namespace in repo %s: %w", name, err)
	}
	return nil
}

func (w Writer) verify(ctx context.Context, id core.ObjectID) (previous core.ObjectID, err error) {
	var obj stored.Object
	if obj.Object, err = w.Client.Catalog().Object(ctx, id); err != nil {
		return previous, err
	}
	if obj.In, err = w.Policy.Open(obj.Repo); err != nil {
		return previous, err
	}
	if _, err := obj.In.Verify(ctx, repo.ID(id), obj.Placement); err != nil {
		return previous, err
	}
	tail, err := obj.Tail(ctx)
	if err != nil || tail.Link == nil {
		return previous, cmp.Or(err, object.ErrMalformed)
	}
	return tail.Link.Previous, nil
}
