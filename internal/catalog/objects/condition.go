package objects

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// MarkDegraded records that a read has met damage in an object, and in which pieces if it
// knows. What an earlier reading back showed no longer holds.
func (t *Table) MarkDegraded(ctx context.Context, id format.ObjectID, pieces []uint8) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		obj, err := Load(o, id, lock.Write)
		if err != nil {
			return err
		}
		// A read sees only some of an object, so it adds to a list of bad pieces but begins none.
		bad := obj.Bad
		if len(bad) > 0 {
			bad = slices.Compact(slices.Sorted(slices.Values(slices.Concat(bad, pieces))))
		}
		if obj.Degraded && obj.Checked.IsZero() && len(bad) == len(obj.Bad) {
			return nil
		}
		obj.Degraded, obj.Checked, obj.Bad = true, time.Time{}, bad
		return saveWithDamage(o, &obj)
	})
}

// SetDamage records an object's bad pieces, and whether they are too many. With
// none, it is whole. The loss of a part of the metadata backup calls for a new image.
func (t *Table) SetDamage(ctx context.Context, id format.ObjectID, bad []uint8, lost bool) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		obj, err := Load(o, id, lock.Write)
		degraded := len(bad) > 0
		if err != nil || len(obj.Placement) == 0 || obj.Degraded == degraded && obj.Lost == lost && slices.Equal(obj.Bad, bad) {
			return err
		}
		if lost && obj.Image != (format.ObjectID{}) {
			if err := markBackupBroken(o, &obj); err != nil {
				return err
			}
		}
		if lost {
			obj.Checked = time.Time{}
		}
		obj.Degraded, obj.Lost, obj.Bad = degraded, lost, bad
		return saveWithDamage(o, &obj)
	})
}

// SetChecked records that all of an object has been read back, as the repo had it at some time.
func (t *Table) SetChecked(ctx context.Context, id format.ObjectID, modified time.Time) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		obj, err := Load(o, id, lock.Write)
		if err != nil || len(obj.Placement) == 0 || obj.Checked.Equal(modified) {
			return err
		}
		obj.Checked = modified
		return save(o, &obj)
	})
}

// SetMeasured records how much of an object its live entries take, so that no repack reads its table again
// until it has lost one. It does nothing if that has happened since the record was as given.
func (t *Table) SetMeasured(ctx context.Context, was *format.Object, live uint64) error {
	if !was.Indexed || was.Live.Measured == live {
		return nil
	}
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		obj, err := Load(o, was.ID, lock.Write)
		if errors.Is(err, ErrNoObject) {
			return nil
		}
		if err != nil || obj.Live != was.Live || obj.Dropped != was.Dropped {
			return err
		}
		obj.Live.Measured = live
		return save(o, &obj)
	})
}

// saveWithDamage stores an object's record. If that shows damage it also leaves
// word for the agent, which looks for damage only after that.
func saveWithDamage(o inode.Op, obj *format.Object) error {
	if err := save(o, obj); err != nil || !obj.Degraded && !obj.Lost {
		return err
	}
	u, err := loadUpkeep(o, obj.Repo, lock.Write)
	if err == nil && !u.Marked {
		u.Marked = true
		o.Put(u.Key(), u.Encode())
	}
	return err
}

// AnyLost reports whether any of some objects is recorded as lost.
func (t *Table) AnyLost(ctx context.Context, objects []format.ObjectID) (bool, error) {
	for _, id := range objects {
		// An object that has gone meanwhile was replaced by a sound one.
		switch obj, err := t.Get(ctx, id); {
		case err != nil && !errors.Is(err, ErrNoObject):
			return false, fmt.Errorf("look up its copy: %w", err)
		case obj.Lost:
			return true, nil
		}
	}
	return false, nil
}
