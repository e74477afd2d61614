package catalog

import (
	"context"

	"github.com/scout-archive/scout/internal/catalog/objects"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// BuildIndex takes one step in indexing what a volume held before it was upgraded to
// format.FeatureArchiveIndex, and reports whether more are needed. A step is up to limit items.
//
// Every node has kept the indexes for its own changes since the upgrade, so the items that
// lack their entries were all committed before that, and any snapshot shows them. Indexing an item twice
// changes nothing. The progress is written after the work, and a node's commits keep their order,
// so a crash only repeats some. Readers do without the indexes until the last step has been committed.
func (c *Catalog) BuildIndex(ctx context.Context, limit int) (more bool, err error) {
	if !c.store.KeepsArchiveIndex() {
		return false, nil
	}
	var from format.IndexProgress
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) (err error) {
		from, err = inode.ReadIndexProgress(o.Tx)
		return err
	})
	if err != nil || from == format.IndexComplete() {
		return false, err
	}
	var to format.IndexProgress
	switch {
	case !from.Covers(endOf(format.ZoneObject)):
		to.Last, err = c.indexObjects(ctx, from.Last, limit)
	case !from.Covers(endOf(format.ZoneDeletedDir)):
		to.Last, err = c.indexDeletedDirs(ctx, from.Last, limit)
	default:
		to.Last, err = c.indexTrash(ctx, from.Last, limit)
	}
	if err != nil {
		return false, err
	}
	return to != format.IndexComplete(), c.saveProgress(ctx, to)
}

// NeedsIndexing reports whether BuildIndex has work to do, as of the last commit.
func (c *Catalog) NeedsIndexing(ctx context.Context) (bool, error) {
	complete, err := c.Objects.IsIndexed(ctx)
	return c.store.KeepsArchiveIndex() && !complete, err
}

func endOf(zone format.Zone) format.Key { return format.Key{Zone: zone}.EndOfZone() }

// keysAfter returns the first keys of a zone that follow one, and the key up to which they are all.
func keysAfter(snap node.Snapshot, zone format.Zone, after format.Key, limit int) (keys []format.Key, last format.Key, err error) {
	from := format.Key{Zone: zone}
	if after.Zone == zone {
		from = after.Next()
	}
	keys, err = inode.FirstKeys(snap, from, endOf(zone), limit)
	if len(keys) < limit {
		return keys, endOf(zone), err
	}
	return keys, keys[len(keys)-1], err
}

func (c *Catalog) indexObjects(ctx context.Context, after format.Key, limit int) (last format.Key, err error) {
	var id format.ObjectID
	if after.Zone == format.ZoneObject {
		id = format.FirstObjectID(after)
	}
	page, err := c.Objects.List(ctx, id, limit)
	if err != nil || len(page) == 0 {
		return endOf(format.ZoneObject), err
	}
	for _, obj := range page {
		last = obj.ID.Key()
		if obj.Indexed {
			continue
		}
		if err := c.store.Do(ctx, node.Adding, func(o inode.Op) error { return objects.AddToIndex(o, last) }); err != nil {
			return last, err
		}
	}
	return last, nil
}

// indexDeletedDirs reads and commits under the lock with which records of deletions expire.
// Otherwise it could leave an entry for a directory whose record has just gone.
func (c *Catalog) indexDeletedDirs(ctx context.Context, after format.Key, limit int) (last format.Key, err error) {
	err = c.store.Do(ctx, node.Adding, func(o inode.Op) error {
		if err := o.Lock(format.ItemExpired.Key(), lock.Write); err != nil {
			return err
		}
		var dirs map[format.Ino]format.Deletion
		err := c.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
			dirs, last, err = readDeletedDirs(snap, after, limit)
			return err
		})
		if err != nil {
			return err
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		for dir, d := range dirs {
			inode.IndexDeletedDir(o, dir, d)
		}
		return o.Checkpoint()
	})
	return last, err
}

func readDeletedDirs(snap node.Snapshot, after format.Key, limit int) (dirs map[format.Ino]format.Deletion, last format.Key, err error) {
	keys, last, err := keysAfter(snap, format.ZoneDeletedDir, after, limit)
	if err != nil || len(keys) == 0 {
		return nil, last, err
	}
	dirs = map[format.Ino]format.Deletion{}
	err = snap.Scan(keys[0], last, func(k format.Key, value []byte) (_ bool, err error) {
		dirs[format.Ino(k.ID)], err = format.ParseDeletion(value)
		return true, err
	})
	return dirs, last, err
}

func (c *Catalog) indexTrash(ctx context.Context, after format.Key, limit int) (last format.Key, err error) {
	var keys []format.Key
	err = c.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		keys, last, err = keysAfter(snap, format.ZoneTrash, after, limit)
		return err
	})
	for i := 0; i < len(keys) && err == nil; i++ {
		err = c.store.Do(ctx, node.Adding, func(o inode.Op) error {
			return inode.IndexTrashed(o, format.Ino(keys[i].A), format.DataVersion(keys[i].B))
		})
	}
	return last, err
}

// saveProgress never goes back, since another agent may be further on.
func (c *Catalog) saveProgress(ctx context.Context, to format.IndexProgress) error {
	return c.store.Do(ctx, node.Adding, func(o inode.Op) error {
		if err := o.Lock(format.ItemIndexProgress.Key(), lock.Write); err != nil {
			return err
		}
		now, err := inode.ReadIndexProgress(o.Tx)
		if err == nil && !now.Covers(to.Last) {
			o.Put(format.ItemIndexProgress.Key(), to.Encode())
		}
		return err
	})
}
