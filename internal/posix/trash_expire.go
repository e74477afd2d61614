package posix

import (
	"context"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lock"
	"github.com/scout-archive/scout/internal/node"
)

// ExpireTrash drops the contents that have been in the trash for longer than the
// configuration keeps them, and passes each to dropped. Contents that their file
// still needs stay. A dry run only passes them.
func (c *Catalog) ExpireTrash(ctx context.Context, dryRun bool, dropped func(format.Label) error) error {
	for from := (format.Key{Zone: format.ZoneTrash}); ; {
		var keys []format.Key
		err := c.fs.node.Complete(ctx, func(snap node.Snapshot) error {
			cfg, err := readConfig(snap)
			if err != nil {
				return err
			}
			last := seqAgo(cfg.Trash.Keep)
			if cfg.Trash.Keep == 0 {
				last = snap.LastSeq // whatever the hosts' clocks say
			}
			if keys = nil; from.ID <= uint64(last) {
				keys, err = indexKeys(snap, from, format.Key{Zone: format.ZoneTrash, ID: uint64(last)}.EndOfID(), 8*stepItems)
			}
			return err
		})
		if err != nil || len(keys) == 0 {
			return err
		}
		for _, k := range keys {
			expired, err := c.expire(ctx, k, dryRun)
			if err == nil && expired {
				err = dropped(format.Label{Ino: Ino(k.A), Version: format.DataVersion(k.B)})
			}
			if err != nil {
				return err
			}
		}
		from = keys[len(keys)-1].Next()
	}
}

// expire hides a record, then drops its parts, and then drops the record.
func (c *Catalog) expire(ctx context.Context, index format.Key, dryRun bool) (expired bool, err error) {
	ino, version := Ino(index.A), format.DataVersion(index.B)
	err = c.fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.loadIfAny(ino, lock.Write)
		if err != nil {
			return err
		}
		t, found, err := readTrash(o.Tx, ino, version)
		if err != nil || !found || t.IndexKey(ino) != index {
			return err
		}
		needed, err := in.needs(o.Tx, version)
		if expired = !needed; err != nil || needed || dryRun {
			return err
		}
		t.Hidden = true
		o.Put(format.TrashKey(ino, version), t.Encode())
		parts, err := partsOf(o.Tx, ino, version, version, retireStep)
		if err == nil {
			err = o.dropParts(ino, parts)
		}
		if err == nil && in == nil {
			err = o.dropLastXattrs(ino, version)
		}
		if err == nil {
			_, err = o.Seq()
		}
		if err == nil {
			o.Delete(format.TrashKey(ino, version))
			o.Delete(index)
		}
		return err
	})
	return expired && err == nil, err
}

// dropLastXattrs removes the xattrs of an inode that is gone, unless another version is in the trash.
func (o op) dropLastXattrs(ino Ino, version format.DataVersion) error {
	others := false
	err := scanTrash(o.Tx, ino, 0, func(t format.Trashed) bool {
		others = t.Version != version
		return !others
	})
	if err != nil || others {
		return err
	}
	first := ino.Key(format.TypeXattr, 0, 0)
	keys, err := indexKeys(o.Tx, first, first.EndOfType(), stepItems)
	for _, k := range keys {
		o.Delete(k)
	}
	if err == nil && len(keys) == stepItems {
		return errAgain
	}
	return err
}
