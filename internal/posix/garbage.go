package posix

import (
	"context"
	"errors"
	"fmt"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Condemn takes an object out of use for good if it has no reference, is in no
// chain that is in use, and is garbage by the caller's judgement of its record.
// The caller deletes it from its repo once this has been committed, and then calls Forget.
func (c *Catalog) Condemn(ctx context.Context, id format.ObjectID, garbage func(*format.Object) bool) (condemned bool, err error) {
	err = c.fs.do(ctx, node.Removing, func(o op) error {
		condemned = false
		if err := o.Lock(format.ItemRepos.Key(), lock.Write); err != nil {
			return err
		}
		obj, err := o.object(id, lock.Write)
		if err != nil || !garbage(&obj) {
			return err
		}
		if used, err := o.inUse(&obj); err != nil || used {
			return err
		}
		if obj.Counted() {
			use, err := o.repoUse(obj.Repo)
			if err != nil {
				return err
			}
			use.Objects, use.Bytes = use.Objects-1, use.Bytes-obj.Size
			o.Put(use.Key(), use.Encode())
		}
		o.storeObject(&format.Object{ID: id, Repo: obj.Repo, Successors: obj.Successors})
		condemned = true
		return nil
	})
	if errors.Is(err, ErrNoObject) {
		return false, nil
	}
	return condemned, err
}

// Forget removes the record of a condemned object.
func (c *Catalog) Forget(ctx context.Context, id format.ObjectID) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		obj, err := o.object(id, lock.Write)
		switch {
		case errors.Is(err, ErrNoObject):
			return nil
		case err == nil && obj.Condemned():
			o.Delete(id.Key())
		}
		return err
	})
}

func (o op) inUse(obj *format.Object) (used bool, err error) {
	if obj.Image != (format.ObjectID{}) {
		j, err := o.journal(obj.Repo)
		return obj.Image == j.Current.First || obj.Image == j.Next.First, err
	}
	first := obj.ID.RefKey(0, 0)
	err = o.Scan(first, first.EndOfType(), func(format.Key, []byte) (bool, error) {
		used = true
		return false, nil
	})
	return used, err
}

// An EntryPlace is where an entry's bytes are.
type EntryPlace struct {
	Object format.ObjectID
	Entry  uint32
	At     uint64
}

// MoveEntry points every part that uses an entry at a copy of it, in an object
// that this node has stored. There may be none left.
func (c *Catalog) MoveEntry(ctx context.Context, from, to EntryPlace) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		if err := o.Lock(from.Object.Key(), lock.Write); err != nil {
			return err
		}
		if obj, err := o.ownObject(to.Object); err != nil {
			return err
		} else if len(obj.Placement) == 0 {
			return fmt.Errorf("object %s has not been stored", obj.ID)
		}
		return o.Scan(from.Object.RefKey(from.Entry, 0), from.Object.RefKey(from.Entry, ^Ino(0)), func(k format.Key, value []byte) (bool, error) {
			ref, err := format.ParseRef(k, value)
			if err == nil {
				err = o.movePart(ref, from, to)
			}
			return true, err
		})
	})
}

func (o op) movePart(ref format.Ref, from, to EntryPlace) error {
	if err := o.Lock(inodeKey(ref.Ino), lock.Write); err != nil {
		return err
	}
	var part *format.Part
	lo, hi := versionSpan(ref.Ino, ref.Version, ref.Version)
	err := scanParts(o.Tx, lo, hi, func(p format.Part) bool {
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
	if err := o.leaveObject(ref.Ino, part, to.Object); err != nil {
		return err
	}
	part.Object, part.Entry, part.At = to.Object, to.Entry, to.At
	o.putPart(ref.Ino, part)
	return nil
}
