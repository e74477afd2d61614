package posix

import (
	"context"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const (
	capabilityName = "security.capability"
	// maxXattrList is the most that listxattr can return.
	maxXattrList = 64 << 10
)

func (o op) xattrKey(ino Ino, name string) format.Key {
	return o.fs.names.Key(ino, format.TypeXattr, name)
}

func (o op) xattr(in *inode, name string) ([]byte, bool, error) {
	return o.fs.readXattr(o.Tx, in, name)
}

func (fs *FS) readXattr(r reader, in *inode, name string) ([]byte, bool, error) {
	if in.Flags&format.FlagXattrs == 0 {
		return nil, false, nil
	}
	value, ok, err := r.Get(fs.names.Key(in.ino, format.TypeXattr, name))
	if !ok {
		return nil, false, err
	}
	x, err := format.ParseXattr(value)
	return x.Value, err == nil, err
}

func (fs *FS) readACL(r reader, in *inode, name string) (acl.ACL, error) {
	value, ok, err := fs.readXattr(r, in, name)
	if !ok {
		return nil, err
	}
	return acl.Parse(value)
}

func (o op) putXattr(in *inode, name string, value []byte) {
	in.Flags |= format.FlagXattrs
	o.Put(o.xattrKey(in.ino, name), format.Xattr{Name: name, Value: value}.Encode())
}

// privileged reports whether only an administrator may change an xattr.
func privileged(name string) bool {
	return strings.HasPrefix(name, "trusted.") || strings.HasPrefix(name, "security.")
}

func checkXattrName(name string) error {
	if name == "" || len(name) > format.MaxName {
		return syscall.ERANGE
	}
	if isACL(name) {
		return nil
	}
	switch space, rest, ok := strings.Cut(name, "."); {
	case !ok || space != "user" && space != "trusted" && space != "security":
		return syscall.EOPNOTSUPP
	case rest == "" || strings.Contains(rest, "\x00"):
		return syscall.EINVAL
	}
	return nil
}

// GetXattr returns an extended attribute, which the caller must not change, or ENODATA.
func (fs *FS) GetXattr(ctx context.Context, ino Ino, name string) (value []byte, err error) {
	if err := checkXattrName(name); err != nil {
		return nil, err
	}
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.inspect(ino)
		if err != nil {
			return err
		}
		var found bool
		if value, found, err = o.xattr(in, name); err == nil && !found {
			return syscall.ENODATA
		}
		return err
	})
	return value, err
}

// ListXattrs returns the names of an inode's extended attributes.
func (fs *FS) ListXattrs(ctx context.Context, ino Ino) (names []string, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.inspect(ino)
		if err == nil {
			names, err = o.xattrNames(in)
		}
		return err
	})
	return names, err
}

func (o op) xattrNames(in *inode) (names []string, err error) {
	if in.Flags&format.FlagXattrs == 0 {
		return nil, nil
	}
	first := in.ino.Key(format.TypeXattr, 0, 0)
	err = o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(value)
		names = append(names, x.Name)
		return true, err
	})
	return names, err
}

// SetXattr sets an extended attribute; flags are those of setxattr(2).
func (fs *FS) SetXattr(ctx context.Context, who Caller, ino Ino, name string, value []byte, flags int) error {
	if len(value) > format.MaxXattr {
		return syscall.E2BIG
	}
	return fs.changeXattr(ctx, node.Adding, ino, name, func(o op, in *inode, exists bool) error {
		switch {
		case exists && flags&unix.XATTR_CREATE != 0:
			return syscall.EEXIST
		case !exists && flags&unix.XATTR_REPLACE != 0:
			return syscall.ENODATA
		case isACL(name):
			return o.setACL(who, in, name, value)
		case !exists:
			if err := o.checkListRoom(in, name); err != nil {
				return err
			}
		}
		o.putXattr(in, name, value)
		return nil
	})
}

// checkListRoom keeps all of an inode's names listable, with room left for its ACLs.
func (o op) checkListRoom(in *inode, name string) error {
	names, err := o.xattrNames(in)
	size := len(name) + len(acl.AccessName) + len(acl.DefaultName) + 3
	for _, n := range names {
		size += len(n) + 1
	}
	if err == nil && size > maxXattrList {
		return syscall.ENOSPC
	}
	return err
}

// RemoveXattr removes an extended attribute.
func (fs *FS) RemoveXattr(ctx context.Context, ino Ino, name string) error {
	return fs.changeXattr(ctx, node.Removing, ino, name, func(o op, _ *inode, exists bool) error {
		if exists {
			o.Delete(o.xattrKey(ino, name))
		} else if !isACL(name) {
			return syscall.ENODATA
		}
		return nil
	})
}

func isACL(name string) bool { return name == acl.AccessName || name == acl.DefaultName }

func (fs *FS) changeXattr(ctx context.Context, kind node.Kind, ino Ino, name string, change func(o op, in *inode, exists bool) error) error {
	if err := checkXattrName(name); err != nil {
		return err
	}
	return fs.do(ctx, kind, func(o op) error {
		in, err := o.load(ino, lock.Write)
		if err == nil {
			err = o.permit(in, format.WriteMeta)
		}
		if err != nil {
			return err
		}
		_, exists, err := o.xattr(in, name)
		if err == nil {
			err = change(o, in, exists)
		}
		if err != nil {
			return err
		}
		return o.changed(in, time.Now())
	})
}

// setACL stores an ACL, and keeps the mode in step with it.
func (o op) setACL(who Caller, in *inode, name string, value []byte) error {
	list, err := acl.Parse(value)
	if err != nil {
		return err
	}
	needed := len(list) > 0
	if needed && name == acl.DefaultName && in.Type() != format.Directory {
		return syscall.EACCES
	}
	if needed && name == acl.AccessName {
		perm, equivalent := list.Mode()
		in.Mode, needed = in.Mode&^0o777|perm, !equivalent
		if in.Mode&syscall.S_ISGID != 0 && !who.mayKeepSetGID(in) {
			in.Mode &^= syscall.S_ISGID
		}
	}
	if needed {
		o.putXattr(in, name, list.Encode())
	} else {
		o.Delete(o.xattrKey(in.ino, name))
	}
	return nil
}

func (o op) chmod(in *inode, mode uint32) error {
	in.Mode = in.Mode&syscall.S_IFMT | mode&0o7777
	list, err := o.fs.readACL(o.Tx, in, acl.AccessName)
	if len(list) > 0 {
		o.putXattr(in, acl.AccessName, list.Chmod(in.Mode).Encode())
	}
	return err
}

// inherit gives a new inode its permissions: from the directory's default ACL, or else by the umask.
func (o op) inherit(dir, in *inode, umask uint32) error {
	if in.Type() == format.Symlink {
		return nil
	}
	list, err := o.fs.readACL(o.Tx, dir, acl.DefaultName)
	if len(list) == 0 {
		in.Mode &^= umask & 0o777
		return err
	}
	access, mode := list.Inherit(in.Mode)
	in.Mode = mode
	if access != nil {
		o.putXattr(in, acl.AccessName, access.Encode())
	}
	if in.Type() == format.Directory {
		o.putXattr(in, acl.DefaultName, list.Encode())
	}
	return nil
}
