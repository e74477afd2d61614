package journal

import (
	"context"

	"github.com/scout-archive/scout/internal/archive/repo"
	"github.com/scout-archive/scout/internal/archive/stored"
	"github.com/scout-archive/scout/internal/core"
)

// dropOld deletes the chains that a new image has replaced. What it cannot
// delete is garbage, and garbage collection will find it.
func (t *turn) dropOld() {
	old, err := condemn(t.ctx, t.Client, t.state.Repo)
	for _, obj := range old {
		if err == nil {
			err = t.repo.Delete(t.ctx, repo.ID(obj.ID), obj.Placement)
		}
		if err == nil {
			err = t.Client.Catalog().Forget(t.ctx, obj.ID)
		}
	}
}

// condemn takes the objects of a repo's unused chains out of use, durably.
func condemn(ctx context.Context, c *core.Client, name string) (old []core.Object, err error) {
	err = stored.Each(ctx, c.Catalog(), name, func(obj *core.Object) error {
		if obj.Image == (core.ObjectID{}) {
			return nil
		}
		condemned, err := c.Catalog().Condemn(ctx, obj.ID, func(obj *core.Object) bool { return !obj.Held })
		if condemned {
			old = append(old, *obj)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return old, c.Sync(ctx)
}

// Abandon forgets the namespace in a repo that has left the configuration. The
// repo is not touched, and the records stay condemned in case it comes back.
func Abandon(ctx context.Context, c *core.Client, name string) error {
	return c.Exclusively(ctx, "namespace "+name, true, func() error {
		if err := c.Catalog().DropJournal(ctx, name); err != nil {
			return err
		}
		_, err := condemn(ctx, c, name)
		return err
	})
}
