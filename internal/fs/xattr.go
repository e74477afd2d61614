package fs

import (
	"context"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// GetXattr returns an extended attribute, which the caller must not change, or ENODATA.
func (s Session) GetXattr(ctx context.Context, ino format.Ino, name string) (value []byte, err error) {
	if err := inode.CheckXattrName(name); err != nil {
		return nil, err
	}
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadShared(ino, sharing.MinorRead)
		if err == nil {
			err = o.PermitStat(in)
		}
		if err == nil {
			err = perm.CheckXattr(o, in, name, inode.MayRead)
		}
		if err != nil {
			return err
		}
		var found bool
		value, found, err = o.Xattr(in, name)
		if err == nil && !found {
			return syscall.ENODATA
		}
		return err
	})
	return value, err
}

// ListXattrs returns the names of an inode's extended attributes.
func (s Session) ListXattrs(ctx context.Context, ino format.Ino) (names []string, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadToInspect(ino)
		if err != nil {
			return err
		}
		names, err = o.XattrNames(in)
		if s.actor.ChecksModes() && !s.actor.Capable(unix.CAP_SYS_ADMIN, in) {
			names = slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, "trusted.") })
		}
		return err
	})
	return names, err
}

// SetXattr sets an extended attribute; flags are those of setxattr(2).
func (s Session) SetXattr(ctx context.Context, ino format.Ino, name string, value []byte, flags int) error {
	if len(value) > format.MaxXattr {
		return syscall.E2BIG
	}
	return s.changeXattr(ctx, node.Adding, ino, name, func(o inode.Op, in *inode.Inode, exists bool) error {
		switch {
		case exists && flags&unix.XATTR_CREATE != 0:
			return syscall.EEXIST
		case !exists && flags&unix.XATTR_REPLACE != 0:
			return syscall.ENODATA
		case inode.IsACL(name):
			return perm.SetACL(o, s.actor.Caller, in, name, value)
		case !exists:
			if err := checkListRoom(o, in, name); err != nil {
				return err
			}
		}
		o.PutXattr(in, name, value)
		return nil
	})
}

// checkListRoom keeps all of an inode's names listable, with room left for its ACLs.
func checkListRoom(o inode.Op, in *inode.Inode, name string) error {
	names, err := o.XattrNames(in)
	size := len(name) + len(acl.AccessName) + len(acl.DefaultName) + 3
	for _, n := range names {
		size += len(n) + 1
	}
	if err == nil && size > inode.MaxXattrList {
		return syscall.ENOSPC
	}
	return err
}

// RemoveXattr removes an extended attribute.
func (s Session) RemoveXattr(ctx context.Context, ino format.Ino, name string) error {
	return s.changeXattr(ctx, node.Removing, ino, name, func(o inode.Op, in *inode.Inode, exists bool) error {
		if exists {
			o.DeleteXattr(in, name)
		} else if !inode.IsACL(name) {
			return syscall.ENODATA
		}
		return nil
	})
}

func (s Session) changeXattr(ctx context.Context, kind node.Kind, ino format.Ino, name string, change func(o inode.Op, in *inode.Inode, exists bool) error) error {
	if err := inode.CheckXattrName(name); err != nil {
		return err
	}
	defer s.invalidate(ino)
	return s.store.DoAs(ctx, s.actor, kind, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Write)
		if err == nil {
			err = perm.CheckXattr(o, in, name, inode.MayWrite)
		}
		if err == nil {
			err = o.Permit(in, format.WriteMeta)
		}
		if err != nil {
			return err
		}
		_, exists, err := o.Xattr(in, name)
		if err == nil {
			err = change(o, in, exists)
		}
		if err != nil {
			return err
		}
		return o.SaveChanged(in, time.Now())
	})
}
