package backup

import (
	"context"
	"fmt"

	"github.com/scout-archive/scout/archive/internal/repo"
	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/volume/format"
)

// dropOld deletes the chains that a new image has replaced, once all of that has
// been read. What it cannot delete is garbage, and garbage collection will find it.
func (u *update) dropOld() error {
	old, err := u.unused(u.ctx, u.state.Repo, u.state.Current.First)
	if err != nil || len(old) == 0 {
		return nil // they stay for garbage collection
	}
	if _, err := u.verifyCurrent(u.ctx, u.state.Repo); err != nil {
		return fmt.Errorf("read the new image: %w", err)
	}
	if u.policy.Keys(u.state.Repo).Check(u.ctx) != nil {
		return nil // nothing is deleted from a repo while one of its keys is missing
	}
	old, err = u.condemn(u.ctx, old)
	for _, obj := range old {
		if err == nil {
			err = u.repo.Delete(u.ctx, repo.ID(obj.ID), obj.Placement)
		}
		if err == nil {
			err = u.catalog.Objects.Forget(u.ctx, obj.ID)
		}
	}
	return nil
}

// unused lists a repo's objects of metadata backups, but for one chain and for those that are held.
func (m *Manager) unused(ctx context.Context, name string, chain format.ObjectID) (old []format.Object, err error) {
	err = m.catalog.Objects.Each(ctx, objects.Backups(name, chain), func(obj *format.Object) error {
		if obj.Image != (format.ObjectID{}) && obj.Image != chain && !obj.Held {
			old = append(old, *obj)
		}
		return nil
	})
	return old, err
}

// condemn takes objects out of use, durably, and returns those that no chain has kept.
func (m *Manager) condemn(ctx context.Context, unused []format.Object) (old []format.Object, err error) {
	for _, obj := range unused {
		condemned, err := m.catalog.Objects.Condemn(ctx, obj.ID, func(obj *format.Object) bool { return !obj.Held })
		if err != nil {
			return nil, err
		}
		if condemned {
			old = append(old, obj)
		}
	}
	return old, m.commits.Sync(ctx)
}

// AbandonRemoved forgets the backups in the repos that have left the configuration.
func (w Writer) AbandonRemoved(ctx context.Context) error {
	backups, _, err := w.catalog.Objects.MetadataBackups(ctx)
	for name := range backups {
		if _, kept := w.policy.Repo(name); !kept && err == nil {
			err = w.abandon(ctx, name)
		}
	}
	return err
}

// abandon forgets the backup in a repo that has left the configuration. The
// repo is not touched, and the records stay condemned in case it comes back.
func (m *Manager) abandon(ctx context.Context, name string) error {
	return m.cluster.Exclusively(ctx, "namespace "+name, true, func() error {
		if err := m.catalog.Objects.DropMetadataBackup(ctx, name); err != nil {
			return err
		}
		old, err := m.unused(ctx, name, format.ObjectID{})
		if err == nil {
			_, err = m.condemn(ctx, old)
		}
		return err
	})
}
