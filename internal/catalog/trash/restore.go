package trash

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// ErrNotInTrash means that contents have expired, or have been restored.
var ErrNotInTrash = errors.New("no longer in the trash")

// A restore builds a file with no name from contents in the trash. Until it is
// named, a hidden record of its own has its parts dropped if this node dies.
type restore struct {
	from format.Label
	ino  format.Ino
	// next is the key of the first part that is still to be shared.
	next format.Key
	// slot is a whole copy, and mapped is how much of it has extents.
	slot   uint16
	mapped uint64
}

// Restore gives contents in the trash to an empty file that has no name and is held open. The
// file shares their objects, and so is offline. The last step names it, and takes the contents
// out of the trash. It returns EEXIST if the name is taken.
func (c *Table) Restore(ctx context.Context, from format.Label, empty format.Ino, to inode.Place) (a inode.Attr, err error) {
	r := &restore{from: from, ino: empty}
	r.next, _ = copies.VersionSpan(from.Ino, from.Version, from.Version)
	for _, step := range []func(inode.Op, *inode.Inode) error{r.begin, r.shareParts, r.mapExtents} {
		if err := r.do(ctx, c.store, step); err != nil {
			return a, err
		}
	}
	err = r.do(ctx, c.store, func(o inode.Op, in *inode.Inode) error {
		err := r.finish(o, in, to)
		a = o.Attr(in)
		return err
	})
	return a, err
}

// do repeats a step until it is done. A step changes r only once it has all its locks.
func (r *restore) do(ctx context.Context, store *inode.Store, step func(inode.Op, *inode.Inode) error) error {
	// Creating the empty file took all the rights that are needed.
	return store.DoAs(ctx, inode.Actor{Purpose: inode.Maintenance}, node.Adding, func(o inode.Op) error {
		if err := o.Lock(inode.Key(r.from.Ino), lock.Write); err != nil {
			return err
		}
		if _, _, err := readTrashed(o.Tx, r.from); err != nil {
			return err
		}
		in, err := o.Load(r.ino, lock.Write)
		if err != nil {
			return err
		}
		return step(o, in)
	})
}

// begin replaces what the file inherited from its directory.
func (r *restore) begin(o inode.Op, in *inode.Inode) error {
	t, owner, err := readTrashed(o.Tx, r.from)
	if err != nil {
		return err
	}
	o.Delete(o.XattrKey(in.Ino, acl.AccessName))
	first := r.from.Ino.Key(format.TypeXattr, 0, 0)
	err = o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(value)
		if t.Name != "" || x.Name != inode.CapabilityName {
			o.PutXattr(in, x.Name, x.Value)
		}
		return true, err
	})
	if err != nil {
		return err
	}
	in.Mode, in.UID, in.GID, in.Size, in.Mtime = owner.Mode, owner.UID, owner.GID, t.Size, t.Mtime
	if t.Name == "" {
		in.Mode &^= inode.SetIDs // they were given to other contents
	}
	in.Flags |= format.FlagRestored
	o.Save(in)
	return o.PutTrash(in.Ino, format.Trashed{Version: in.DataVersion, Hidden: true})
}

func (r *restore) shareParts(o inode.Op, in *inode.Inode) error {
	_, end := copies.VersionSpan(r.from.Ino, r.from.Version, r.from.Version)
	parts, err := copies.PartsBetween(o.Tx, r.next, end, copies.StepParts)
	if err != nil {
		return err
	}
	for _, p := range parts {
		if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
			return err
		}
	}
	for _, p := range parts {
		p.Version, p.Origin = in.DataVersion, p.Label(r.from.Ino)
		if err := copies.PutPart(o, in.Ino, &p); err != nil {
			return err
		}
	}
	for _, p := range parts {
		r.next = p.Key(r.from.Ino).Next()
		if p.Last {
			r.slot, in.ArchivedVersion = p.Slot, in.DataVersion
		}
	}
	o.Save(in)
	if len(parts) == copies.StepParts {
		return inode.ErrAgain
	}
	if in.ArchivedVersion == 0 {
		return copies.ErrNoCopy
	}
	return nil
}

func (r *restore) mapExtents(o inode.Op, in *inode.Inode) error {
	var part format.Part
	err := copies.PartsFrom(o.Tx, in.Label(), r.slot, r.mapped, func(p format.Part) bool {
		part = p
		return false
	})
	if err != nil || in.Size == 0 {
		return err
	}
	if err := filedata.MapOffline(o, in, &part); err != nil {
		return err
	}
	r.mapped = part.End
	if !part.Last {
		return inode.ErrAgain
	}
	return nil
}

func (r *restore) finish(o inode.Op, in *inode.Inode, to inode.Place) error {
	d, err := o.LoadDirectory(to.Dir, lock.Write)
	if err == nil {
		err = d.CheckAbsent(to.Name)
	}
	if err != nil {
		return err
	}
	own, _, err := inode.ReadTrash(o.Tx, in.Ino, in.DataVersion)
	if err != nil {
		return err
	}
	source, _, err := readTrashed(o.Tx, r.from)
	if err != nil {
		return err
	}
	if err := d.Link(in, format.Dirent{Name: to.Name, Ino: in.Ino, Type: format.Regular, Pos: uint64(in.Ino)}); err != nil {
		return err
	}
	source.Hidden = true
	o.Put(format.TrashKey(r.from.Ino, source.Version), source.Encode())
	o.DropTrash(in.Ino, own)
	o.MarkVersionSeen(in.Ino) // its version has a copy; see filedata/version.go
	return nil
}
