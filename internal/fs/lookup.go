package fs

import (
	"cmp"
	"context"
	"errors"
	"syscall"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Stat returns an inode's attributes.
func (s Session) Stat(ctx context.Context, ino format.Ino) (a inode.Attr, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err != nil {
			return err
		}
		a = o.Attr(in)
		return o.PermitStat(in)
	})
	if err != nil {
		return inode.Attr{}, err
	}
	return a, nil
}

// StatForAccess is Stat for a caller that may need only the type, mode and owner. It asks isEnough
// if that would let nodes go on sharing the inode, and the attributes may then be Shared.
func (s Session) StatForAccess(ctx context.Context, ino format.Ino, isEnough func() bool) (a inode.Attr, err error) {
	if s.actor.Check() != nil || !s.store.Node.Sharing.Prefers(ino, sharing.Lookup) || !isEnough() {
		return s.Stat(ctx, ino)
	}
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadShared(ino, sharing.Lookup)
		if err != nil {
			return err
		}
		a = o.Attr(in)
		return o.PermitStat(in)
	})
	if err != nil {
		return inode.Attr{}, err
	}
	return a, nil
}

// Lookup returns the attributes of what a name in a directory refers to.
func (s Session) Lookup(ctx context.Context, dir format.Ino, name string) (a inode.Attr, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		d, err := perm.LoadSharedDirectory(o, dir, sharing.Lookup, inode.MayExecute)
		if err != nil {
			return err
		}
		_, in, err := d.Child(name, lock.Read)
		if err == nil {
			a = o.AttrByName(in)
			if in.Type() != format.Directory {
				o.Node.Sharing.Found(dir)
			}
		} else if !errors.Is(err, syscall.ENOENT) {
			return err
		}
		return cmp.Or(o.Permit(d.Inode, format.ReadMeta), err)
	})
	if err != nil {
		return inode.Attr{}, err
	}
	return a, nil
}

// LookupEntry is Lookup for an entry that ReadDir has just returned, which
// spares the search by name. It gives ENOENT if the entry has changed.
func (s Session) LookupEntry(ctx context.Context, dir format.Ino, e format.Dirent) (a inode.Attr, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		_, ok, err := o.Get(e.Ino.Key(format.TypeBackref, uint64(dir), e.Pos))
		if err != nil {
			return err
		}
		if !ok {
			return syscall.ENOENT
		}
		in, err := o.Load(e.Ino, lock.Read)
		if err != nil {
			return err
		}
		a = o.AttrByName(in)
		return o.PermitStat(in)
	})
	if err != nil {
		return inode.Attr{}, err
	}
	return a, nil
}

// Parent returns the directory that holds a directory. The root is its own.
func (s Session) Parent(ctx context.Context, dir format.Ino) (parent format.Ino, err error) {
	if dir == format.RootIno {
		return dir, s.actor.Check()
	}
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		parent, _, err = inode.FirstLink(o.Tx, dir)
		return err
	})
	return parent, err
}

// Readlink returns a symlink's target.
func (s Session) Readlink(ctx context.Context, ino format.Ino) (target string, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadToInspect(ino)
		if err != nil {
			return err
		}
		if in.Type() != format.Symlink {
			return syscall.EINVAL
		}
		value, _, err := o.Get(ino.Key(format.TypeSymlink, 0, 0))
		target = string(value)
		return err
	})
	return target, err
}

// LookupName is Lookup for a caller that needs no attributes. It does not lock what the name refers to.
func (s Session) LookupName(ctx context.Context, dir format.Ino, name string) (e format.Dirent, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		d, err := perm.LoadSharedDirectory(o, dir, sharing.Lookup, inode.MayExecute)
		if err == nil {
			err = o.Permit(d.Inode, format.ReadMeta)
		}
		if err == nil {
			e, err = d.Find(name)
		}
		return err
	})
	return e, err
}
