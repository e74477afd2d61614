package posix

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/acl"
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
	ino  Ino
	// next is the key of the first part that is still to be shared.
	next format.Key
	// slot is a whole copy, and mapped is how much of it has extents.
	slot   uint16
	mapped uint64
}

// Restore gives contents in the trash a new, offline file, which shares their
// objects, and takes them out of the trash. It returns EEXIST if the name is taken.
func (fs *FS) Restore(ctx context.Context, from *TrashEntry, to Place) (a Attr, err error) {
	if _, err := fs.Lookup(ctx, to.Dir, to.Name); !errors.Is(err, syscall.ENOENT) {
		return a, cmp.Or(err, error(syscall.EEXIST))
	}
	if err := fs.permitRestore(ctx, from.Path, to.Dir); err != nil {
		return a, err
	}
	defer fs.node.Outdate(to.Dir)
	f, _, err := fs.Create(ctx, Caller{}, to.Dir, "", Spec{})
	if err != nil {
		return a, err
	}
	defer func() { err = errors.Join(err, f.Close(context.WithoutCancel(ctx))) }()
	ctx = WithPurpose(ctx, Maintenance) // creating the file took all the rights that are needed
	r := &restore{from: from.Label, ino: f.ino}
	r.next, _ = versionSpan(from.Ino, from.Version, from.Version)
	for _, step := range []func(op, *inode) error{r.begin, r.shareParts, r.mapExtents} {
		if err := r.do(ctx, fs, step); err != nil {
			return a, err
		}
	}
	err = r.do(ctx, fs, func(o op, in *inode) error {
		err := r.finish(o, in, to)
		a = o.attr(in)
		return err
	})
	return a, err
}

// permitRestore lets contents leave their namespace only if they could have been copied out of it.
func (fs *FS) permitRestore(ctx context.Context, path string, dir Ino) error {
	return fs.do(ctx, node.Reading, func(o op) error {
		d, err := o.load(dir, lock.Read)
		if err != nil {
			return err
		}
		l, err := o.limits()
		if err != nil {
			return err
		}
		for _, ns := range l.Namespaces {
			if strings.HasPrefix(path, ns.Path+"/") && ns.ID != d.Namespace {
				return o.permit(&inode{Inode: format.Inode{Namespace: ns.ID}}, format.ReadMeta|format.ReadData)
			}
		}
		return nil
	})
}

// do repeats a step until it is done. A step changes r only once it has all its locks.
func (r *restore) do(ctx context.Context, fs *FS, step func(op, *inode) error) error {
	return fs.do(ctx, node.Adding, func(o op) error {
		if err := o.Lock(inodeKey(r.from.Ino), lock.Write); err != nil {
			return err
		}
		if _, _, err := readTrashed(o.Tx, r.from); err != nil {
			return err
		}
		in, err := o.load(r.ino, lock.Write)
		if err != nil {
			return err
		}
		return step(o, in)
	})
}

// begin replaces what the file inherited from its directory.
func (r *restore) begin(o op, in *inode) error {
	t, owner, err := readTrashed(o.Tx, r.from)
	if err != nil {
		return err
	}
	o.Delete(o.xattrKey(in.ino, acl.AccessName))
	first := r.from.Ino.Key(format.TypeXattr, 0, 0)
	err = o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(value)
		if t.Name != "" || x.Name != capabilityName {
			o.putXattr(in, x.Name, x.Value)
		}
		return true, err
	})
	if err != nil {
		return err
	}
	in.Mode, in.UID, in.GID, in.Size, in.Mtime = owner.Mode, owner.UID, owner.GID, t.Size, t.Mtime
	if t.Name == "" {
		in.Mode &^= setIDs // they were given to other contents
	}
	in.Flags |= format.FlagRestored
	o.store(in)
	return o.putTrash(in.ino, format.Trashed{Version: in.DataVersion, Hidden: true})
}

func (r *restore) shareParts(o op, in *inode) error {
	_, end := versionSpan(r.from.Ino, r.from.Version, r.from.Version)
	parts, err := partsBetween(o.Tx, r.next, end, retireStep)
	if err != nil {
		return err
	}
	for _, p := range parts {
		if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
			return err
		}
	}
	for _, p := range parts {
		r.next = p.Key(r.from.Ino).Next()
		if p.Last {
			r.slot, in.ArchivedVersion = p.Slot, in.DataVersion
		}
		p.Version, p.Origin = in.DataVersion, p.Label(r.from.Ino)
		o.putPart(in.ino, &p)
	}
	o.store(in)
	if len(parts) == retireStep {
		return errAgain
	}
	if in.ArchivedVersion == 0 {
		return ErrNoCopy
	}
	return nil
}

func (r *restore) mapExtents(o op, in *inode) error {
	var part format.Part
	err := partsFrom(o.Tx, in.label(), r.slot, r.mapped, func(p format.Part) bool {
		part = p
		return false
	})
	if err != nil || in.Size == 0 {
		return err
	}
	if err := o.mapOffline(in, &part); err != nil {
		return err
	}
	r.mapped = part.End
	if !part.Last {
		return errAgain
	}
	return nil
}

func (r *restore) finish(o op, in *inode, to Place) error {
	d, err := o.directory(to.Dir, lock.Write)
	if err == nil {
		err = d.checkAbsent(to.Name)
	}
	if err != nil {
		return err
	}
	own, _, err := readTrash(o.Tx, in.ino, in.DataVersion)
	if err != nil {
		return err
	}
	source, _, err := readTrashed(o.Tx, r.from)
	if err != nil {
		return err
	}
	if err := d.link(in, Dirent{Name: to.Name, Ino: in.ino, Type: format.Regular, Pos: uint64(in.ino)}); err != nil {
		return err
	}
	source.Hidden = true
	o.Put(format.TrashKey(r.from.Ino, source.Version), source.Encode())
	o.Delete(format.TrashKey(in.ino, own.Version))
	o.Delete(own.IndexKey(in.ino))
	o.Unmark(in.ino) // its version has a copy; see prepareOverwrite
	return nil
}
