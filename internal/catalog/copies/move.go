package copies

import (
	"context"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An EntryPlace is where an entry's bytes are.
type EntryPlace struct {
	Object format.ObjectID
	Entry  uint32
	At     uint64
}

// MoveEntry points every part that uses an entry at a copy of it, in an object
// that this node has stored. There may be none left.
func (c *Table) MoveEntry(ctx context.Context, from, to EntryPlace) error {
	return c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(from.Object.Key(), lock.Write); err != nil {
			return err
		}
		obj, err := objects.LoadOwn(o, to.Object)
		if err != nil {
			return err
		}
		if len(obj.Placement) == 0 {
			return fmt.Errorf("object %s has not been stored", obj.ID)
		}
		return o.Scan(from.Object.RefKey(from.Entry, 0), from.Object.RefKey(from.Entry, ^format.Ino(0)), func(k format.Key, value []byte) (bool, error) {
			ref, err := format.ParseRef(k, value)
			if err == nil {
				err = movePart(o, ref, from, to)
			}
			return true, err
		})
	})
}

func movePart(o inode.Op, ref format.Ref, from, to EntryPlace) error {
	if err := o.Lock(inode.Key(ref.Ino), lock.Write); err != nil {
		return err
	}
	var part *format.Part
	lo, hi := VersionSpan(ref.Ino, ref.Version, ref.Version)
	err := ScanParts(o.Tx, lo, hi, func(p format.Part) bool {
		if p.Object == from.Object && p.Entry == from.Entry {
			part = &p
		}
		return part == nil
	})
	if err != nil {
		return err
	}
	if part == nil || part.At != from.At {
		return fmt.Errorf("inode %d and entry %d of object %s disagree; run scoutctl check", ref.Ino, from.Entry, from.Object)
	}
	if err := dropMovedRef(o, ref.Ino, part, to.Object); err != nil {
		return err
	}
	part.Object, part.Entry, part.At = to.Object, to.Entry, to.At
	return PutPart(o, ref.Ino, part)
}

// ReplacePart points a part at an entry with the same bytes, under the file's own label
// or its RecoveredOrigin, in an object that this node has stored. The old reference goes in the
// same operation. If the part has gone or moved meanwhile, it does nothing.
func (c *Table) ReplacePart(ctx context.Context, ino format.Ino, old format.Part, to format.ObjectID, entry uint32, at uint64) error {
	return c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(old.Object.Key(), lock.Write); err != nil {
			return err
		}
		obj, err := objects.LoadOwn(o, to)
		if err != nil {
			return err
		}
		if err := o.Lock(inode.Key(ino), lock.Write); err != nil {
			return err
		}
		value, ok, err := o.Get(old.Key(ino))
		if err != nil || !ok {
			return err
		}
		p, err := format.ParsePart(old.Key(ino), value)
		if err != nil || p.Object != old.Object || p.Entry != old.Entry {
			return err
		}
		if obj.Repo != p.Repo || len(obj.Placement) == 0 {
			return fmt.Errorf("object %s cannot hold a part of inode %d: %w", to, ino, syscall.EINVAL)
		}
		if err := dropMovedRef(o, ino, &p, to); err != nil {
			return err
		}
		p.Object, p.Entry, p.At = to, entry, at
		if p.Origin.Ino != ino {
			p.Origin = format.Label{}
		}
		return PutPart(o, ino, &p)
	})
}
