package objects

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Condemn takes an object out of use for good if it has no reference, is in no
// chain that is in use, and is garbage by the caller's test of its record.
// The caller deletes it from its repo once this has been committed, and then calls Forget.
//
// The caller chose the object from an earlier commit, and it may have gained a reference or been
// held since. So all is tested again under the object's write lock, which whoever adds a
// reference needs too. The record that is left has no writer and no placement. A writer that was
// only slow then fails to store the object or to add a part, and so cannot record a copy in
// an object that is about to be deleted.
//
// If the caller deleted before the commit, a crash could bring back the record, and with it the
// references that this node had just dropped. Files would then have copies that the repo lacks.
func (t *Table) Condemn(ctx context.Context, id format.ObjectID, garbage func(*format.Object) bool) (condemned bool, err error) {
	err = t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		condemned = false
		if err := o.Lock(format.ItemRepos.Key(), lock.Write); err != nil {
			return err
		}
		obj, err := Load(o, id, lock.Write)
		if err != nil || !garbage(&obj) {
			return err
		}
		if used, err := inUse(o, &obj); err != nil || used {
			return err
		}
		if obj.Counted() {
			use, err := RepoUse(o, obj.Repo)
			if err != nil {
				return err
			}
			use.Objects, use.Bytes = use.Objects-1, use.Bytes-obj.Size
			o.Put(use.Key(), use.Encode())
		}
		err = save(o, &format.Object{ID: id, Repo: obj.Repo, Successors: obj.Successors, Indexed: obj.Indexed})
		condemned = err == nil
		return err
	})
	if errors.Is(err, ErrNoObject) {
		return false, nil
	}
	return condemned, err
}

// Forget removes the record of a condemned object. It must come after the repo has deleted the object, or a crash
// in between would leave it there with no record by which to find it.
func (t *Table) Forget(ctx context.Context, id format.ObjectID) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		obj, err := Load(o, id, lock.Write)
		switch {
		case errors.Is(err, ErrNoObject):
			return nil
		case err == nil && obj.IsGarbage():
			return erase(o, &obj)
		}
		return err
	})
}

// inUse reports whether a file or the trash refers to an object, or a metadata backup that is in use has it.
func inUse(o inode.Op, obj *format.Object) (used bool, err error) {
	if obj.Image != (format.ObjectID{}) {
		j, err := loadBackup(o, obj.Repo)
		return obj.Image == j.Current.First || obj.Image == j.Next.First, err
	}
	first := obj.ID.RefKey(0, 0)
	err = o.Scan(first, first.EndOfType(), func(format.Key, []byte) (bool, error) {
		used = true
		return false, nil
	})
	return used, err
}
