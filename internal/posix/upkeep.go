package posix

import (
	"context"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Upkeep returns how far a repo's scrub and rebuild have come.
func (c *Catalog) Upkeep(ctx context.Context, repo string) (u format.Upkeep, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		u, err = o.upkeep(repo, lock.Read)
		return err
	})
	return u, err
}

// EditUpkeep changes that record. Change may run more than once.
func (c *Catalog) EditUpkeep(ctx context.Context, repo string, change func(*format.Upkeep)) error {
	// Like a deletion it may use the reserve: a full volume must be able to mend its repos.
	return c.fs.do(ctx, node.Removing, func(o op) error {
		u, err := o.upkeep(repo, lock.Write)
		if err == nil {
			change(&u)
			o.Put(u.Key(), u.Encode())
		}
		return err
	})
}

func (o op) upkeep(repo string, m lock.Mode) (format.Upkeep, error) {
	u := format.Upkeep{Repo: repo}
	if err := o.Lock(u.Key(), m); err != nil {
		return u, err
	}
	value, ok, err := o.Get(u.Key())
	if err != nil || !ok {
		return u, err
	}
	return format.ParseUpkeep(u.Key(), value)
}

// PartsOfVersion is Parts for any version that has copies, be it in the trash.
func (c *Catalog) PartsOfVersion(ctx context.Context, ino Ino, version format.DataVersion, within format.Run) (parts []format.Part, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		parts = nil
		if err := o.Lock(inodeKey(ino), lock.Read); err != nil {
			return err
		}
		return scanVersion(o.Tx, ino, version, func(p format.Part) {
			if p.Start < within.End() && within.Offset < p.End {
				parts = append(parts, p)
			}
		})
	})
	return parts, err
}

// Recopied points a part at an entry with the same bytes, under the file's own label
// or its RecoveredOrigin, in an object that this node has stored. The old reference goes in the
// same operation. If the part has gone or moved meanwhile, it does nothing.
func (c *Catalog) Recopied(ctx context.Context, ino Ino, old format.Part, to format.ObjectID, entry uint32, at uint64) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		if err := o.Lock(old.Object.Key(), lock.Write); err != nil {
			return err
		}
		obj, err := o.ownObject(to)
		if err != nil {
			return err
		}
		if err := o.Lock(inodeKey(ino), lock.Write); err != nil {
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
		if err := o.leaveObject(ino, &p, to); err != nil {
			return err
		}
		p.Object, p.Entry, p.At = to, entry, at
		if p.Origin.Ino != ino {
			p.Origin = format.Label{}
		}
		o.putPart(ino, &p)
		return nil
	})
}
