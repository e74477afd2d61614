package trash

import (
	"context"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An Expiry says how to empty the trash.
type Expiry struct {
	// DryRun drops nothing.
	DryRun bool
	// Confirm reports whether the copies of some contents can be read. Earlier
	// contents of the same file stay while they cannot, being the last that can be had of it.
	Confirm func(format.Label) (bool, error)
	// Dropped is told of the contents that go.
	Dropped func(format.Label) error
}

// Expire drops the contents that have been in the trash for longer than the
// configuration keeps them. Contents stay that their file, a snapshot or a moment within that time still needs.
func (c *Table) Expire(ctx context.Context, e Expiry) error {
	for from := (format.Key{Zone: format.ZoneTrash}); ; {
		var keys, due []format.Key
		err := c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
			expiry, err := inode.ReadExpiry(snap)
			if err != nil {
				return err
			}
			keys = nil
			if from.ID < uint64(expiry.Before) {
				keys, err = inode.FirstKeys(snap, from, format.Key{Zone: format.ZoneTrash, ID: uint64(expiry.Before - 1)}.EndOfID(), 8*inode.StepItems)
			}
			if err == nil {
				due, err = c.withoutNeeded(snap, keys, expiry.Before)
			}
			return err
		})
		if err != nil || len(keys) == 0 {
			return err
		}
		for _, k := range due {
			expired, err := c.expireConfirmed(ctx, k, e)
			if err == nil && expired {
				err = e.Dropped(format.Label{Ino: format.Ino(k.A), Version: format.DataVersion(k.B)})
			}
			if err != nil {
				return err
			}
		}
		from = keys[len(keys)-1].Next()
	}
}

// withoutNeeded leaves out the keys of the contents that the history needs, from a moment on or for a snapshot.
// Contents that are not needed now never will be: the history gains items only for what files still have.
func (c *Table) withoutNeeded(snap node.Snapshot, keys []format.Key, oldest format.Seq) (due []format.Key, err error) {
	if len(keys) == 0 || !c.store.KeepsHistory() {
		return keys, nil
	}
	keeper, err := history.NewKeeper(snap)
	if err != nil {
		return nil, err
	}
	for _, k := range keys {
		needed, err := keeper.NeedsContents(format.Label{Ino: format.Ino(k.A), Version: format.DataVersion(k.B)}, oldest)
		if err != nil {
			return nil, err
		}
		if !needed {
			due = append(due, k)
		}
	}
	return due, nil
}

func (c *Table) expireConfirmed(ctx context.Context, index format.Key, e Expiry) (expired bool, err error) {
	ino, version := format.Ino(index.A), format.DataVersion(index.B)
	var successor format.DataVersion
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		successor = 0
		in, err := o.LoadIfAny(ino, lock.Read)
		if err == nil && in != nil && in.Nlink > 0 {
			successor = in.ArchivedVersion
		}
		return err
	})
	if err != nil {
		return false, err
	}
	if successor > version {
		if readable, err := e.Confirm(format.Label{Ino: ino, Version: successor}); !readable {
			return false, err
		}
	}
	return c.expire(ctx, index, max(successor, version), e.DryRun)
}

// expire hides a record, then drops its parts, and then drops the record. It
// leaves it if the file has been archived beyond the version that was confirmed.
func (c *Table) expire(ctx context.Context, index format.Key, confirmed format.DataVersion, dryRun bool) (expired bool, err error) {
	ino, version := format.Ino(index.A), format.DataVersion(index.B)
	err = c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadIfAny(ino, lock.Write)
		if err != nil {
			return err
		}
		t, found, err := inode.ReadTrash(o.Tx, ino, version)
		if err != nil || !found || t.IndexKey(ino) != index {
			return err
		}
		needed, err := copies.NeedsVersion(in, o.Tx, version)
		overtaken := in != nil && in.Nlink > 0 && in.ArchivedVersion > confirmed && !t.Hidden
		expired = !needed && !overtaken
		if err != nil || !expired || dryRun {
			return err
		}
		t.Hidden = true
		o.Put(format.TrashKey(ino, version), t.Encode())
		parts, err := copies.PartsOf(o.Tx, ino, version, version, copies.StepParts)
		if err == nil {
			err = copies.DropParts(o, ino, parts)
		}
		if err == nil && in == nil {
			err = dropLastXattrs(o, ino, version)
		}
		if err == nil {
			_, err = o.Seq()
		}
		if err == nil {
			o.DropTrash(ino, t)
		}
		return err
	})
	return expired && err == nil, err
}

// dropLastXattrs removes the xattrs of an inode that is gone, unless another version is in the trash.
func dropLastXattrs(o inode.Op, ino format.Ino, version format.DataVersion) error {
	others := false
	err := inode.ScanTrash(o.Tx, ino, 0, func(t format.Trashed) bool {
		others = t.Version != version
		return !others
	})
	if err != nil || others {
		return err
	}
	first := ino.Key(format.TypeXattr, 0, 0)
	keys, err := inode.FirstKeys(o.Tx, first, first.EndOfType(), inode.StepItems)
	for _, k := range keys {
		o.Delete(k)
	}
	if err == nil && len(keys) == inode.StepItems {
		return inode.ErrAgain
	}
	return err
}
