package backup

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/objectio"
	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

// dropOld deletes the chains that a new image has replaced, once all of that has
// been read. What it cannot delete is garbage, and garbage collection will find it.
func (t *turn) dropOld() error {
	old, err := unused(t.ctx, t.Client, t.state.Repo, t.state.Current.First)
	if err != nil || len(old) == 0 {
		return nil // they stay for garbage collection
	}
	if _, err := t.verifyCurrent(t.ctx, t.state.Repo); err != nil {
		return fmt.Errorf("read the new image: %w", err)
	}
	old, err = condemn(t.ctx, t.Client, old)
	for _, obj := range old {
		if err == nil {
			err = t.repo.Delete(t.ctx, repo.ID(obj.ID), obj.Placement)
		}
		if err == nil {
			err = t.Client.Catalog.Objects.Forget(t.ctx, obj.ID)
		}
	}
	return nil
}

// unused lists a repo's objects of namespace, but for one chain and for those that are held.
func unused(ctx context.Context, c *member.Member, name string, chain format.ObjectID) (old []format.Object, err error) {
	err = objectio.Each(ctx, c.Catalog, name, func(obj *format.Object) error {
		if obj.Image != (format.ObjectID{}) && obj.Image != chain && !obj.Held {
			old = append(old, *obj)
		}
		return nil
	})
	return old, err
}

// condemn takes objects out of use, durably, and returns those that no chain has kept.
func condemn(ctx context.Context, c *member.Member, objects []format.Object) (old []format.Object, err error) {
	for _, obj := range objects {
		condemned, err := c.Catalog.Objects.Condemn(ctx, obj.ID, func(obj *format.Object) bool { return !obj.Held })
		if err != nil {
			return nil, err
		}
		if condemned {
			old = append(old, obj)
		}
	}
	return old, c.Node.Commits.Sync(ctx)
}

// Abandon forgets the namespace in a repo that has left the configuration. The
// repo is not touched, and the records stay condemned in case it comes back.
func Abandon(ctx context.Context, c *member.Member, name string) error {
	return c.Cluster.Exclusively(ctx, "namespace "+name, true, func() error {
		if err := c.Catalog.Objects.DropMetadataBackup(ctx, name); err != nil {
			return err
		}
		old, err := unused(ctx, c, name, format.ObjectID{})
		if err == nil {
			_, err = condemn(ctx, c, old)
		}
		return err
	})
}
