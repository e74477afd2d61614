package objects

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var errUnfinished = errors.New("a recovery into this volume did not finish; run scoutctl mkfs --force, and recover again")

// Owner returns what the volume is to its repos.
func (t *Table) Owner(ctx context.Context) (owner format.ArchiveOwner, err error) {
	err = t.store.Do(ctx, node.Reading, func(o inode.Op) error {
		owner, err = readOwner(o.Tx)
		return err
	})
	if owner.Epoch == 0 {
		owner.Archive, owner.Epoch = t.store.Node.Volume().Super.ArchiveID, 1
	}
	return owner, err
}

func readOwner(r inode.Reader) (format.ArchiveOwner, error) {
	value, _, err := r.Get(format.ItemArchiveOwner.Key())
	if err != nil {
		return format.ArchiveOwner{}, err
	}
	return format.ParseArchiveOwner(value)
}

// SetOwner changes what the volume is to its repos, durably.
func (t *Table) SetOwner(ctx context.Context, owner format.ArchiveOwner) error {
	return t.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(format.ItemArchiveOwner.Key(), lock.Write); err != nil {
			return err
		}
		o.Put(format.ItemArchiveOwner.Key(), owner.Encode())
		return o.Checkpoint()
	})
}

// IsUnfinished reports whether a recovery is filling the volume, or was interrupted.
func IsUnfinished(r inode.Reader) (bool, error) {
	owner, err := readOwner(r)
	return owner.Unfinished, err
}

// CheckFinished refuses a volume that a recovery has only partly filled. It waits
// for no lock, and leaves damage for whoever needs the damaged item to meet.
func (t *Table) CheckFinished(ctx context.Context) error {
	var owner format.ArchiveOwner
	_ = t.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) (err error) {
		owner, err = readOwner(snap)
		return err
	})
	if owner.Unfinished {
		return errUnfinished
	}
	return nil
}
