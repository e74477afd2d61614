package posix

import (
	"context"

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

// ExpireTrash drops the contents that have been in the trash for longer than the
// configuration keeps them. Contents that their file still needs stay.
func (c *Catalog) ExpireTrash(ctx context.Context, e Expiry) error {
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
			keys = nil
			if from.ID <= uint64(last) {
				keys, err = indexKeys(snap, from, format.Key{Zone: format.ZoneTrash, ID: uint64(last)}.EndOfID(), 8*stepItems)
			}
			return err
		})
		if err != nil || len(keys) == 0 {
			return err
		}
		for _, k := range keys {
			expired, err := c.expireConfirmed(ctx, k, e)
			if err == nil && expired {
				err = e.Dropped(format.Label{Ino: Ino(k.A), Version: format.DataVersion(k.B)})
			}
			if err != nil {
				return err
			}
		}
		from = keys[len(keys)-1].Next()
	}
}

func (c *Catalog) expireConfirmed(ctx context.Context, index format.Key, e Expiry) (expired bool, err error) {
	ino, version := Ino(index.A), format.DataVersion(index.B)
	var successor format.DataVersion
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		successor = 0
		in, err := o.loadIfAny(ino, lock.Read)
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
func (c *Catalog) expire(ctx context.Context, index format.Key, confirmed format.DataVersion, dryRun bool) (expired bool, err error) {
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
		overtaken := in != nil && in.Nlink > 0 && in.ArchivedVersion > confirmed && !t.Hidden
		expired = !needed && !overtaken
		if err != nil || !expired || dryRun {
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
