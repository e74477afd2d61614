package perm

import (
	"math"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// KeepID, as a user or a group for Chown, asks for no change.
const KeepID = math.MaxUint32

// Chown gives an inode an owner and a group, or returns EPERM if the caller may not.
func Chown(in *inode.Inode, who inode.Caller, uid, gid uint32) error {
	if uid == KeepID {
		uid = in.UID
	}
	if gid == KeepID {
		gid = in.GID
	}
	if !who.ActsAsOwner(in) || (uid != in.UID || gid != in.GID && !who.InGroup(gid)) && !who.Capable(unix.CAP_CHOWN, in) {
		return syscall.EPERM
	}
	in.UID, in.GID = uid, gid
	return nil
}

// Chmod sets the permission bits, and keeps the ACL in step with them.
func Chmod(o inode.Op, in *inode.Inode, mode uint32) error {
	in.Mode = in.Mode&syscall.S_IFMT | mode&0o7777
	list, err := o.Store.ReadACL(o.Tx, in, acl.AccessName)
	if len(list) > 0 {
		o.PutXattr(in, acl.AccessName, list.Chmod(in.Mode).Encode())
	}
	return err
}

// SetACL stores an ACL, and keeps the mode in step with it.
func SetACL(o inode.Op, who inode.Caller, in *inode.Inode, name string, value []byte) error {
	list, err := acl.Parse(value)
	if err != nil {
		return err
	}
	needed := len(list) > 0
	if needed && name == acl.DefaultName && in.Type() != format.Directory {
		return syscall.EACCES
	}
	if needed && name == acl.AccessName {
		bits, equivalent := list.Mode()
		in.Mode, needed = in.Mode&^0o777|bits, !equivalent
		if in.Mode&syscall.S_ISGID != 0 && !who.MayKeepSetGID(in) {
			in.Mode &^= syscall.S_ISGID
		}
	}
	if needed {
		o.PutXattr(in, name, list.Encode())
	} else {
		o.DeleteXattr(in, name)
	}
	return nil
}

// Inherit gives a new inode its permissions: from the directory's default ACL, or else by the umask.
func Inherit(o inode.Op, dir, in *inode.Inode, umask uint32) error {
	if in.Type() == format.Symlink {
		return nil
	}
	list, err := o.Store.ReadACL(o.Tx, dir, acl.DefaultName)
	if len(list) == 0 {
		in.Mode &^= umask & 0o777
		return err
	}
	access, mode := list.Inherit(in.Mode)
	in.Mode = mode
	if access != nil {
		o.PutXattr(in, acl.AccessName, access.Encode())
	}
	if in.Type() == format.Directory {
		o.PutXattr(in, acl.DefaultName, list.Encode())
	}
	return nil
}

// DropPrivileges is what a write or a change of owner does to a privileged program.
func DropPrivileges(o inode.Op, who inode.Caller, in *inode.Inode, setID bool) error {
	if setID {
		in.Mode &^= syscall.S_ISUID
		if in.Mode&syscall.S_ISGID != 0 && (in.Mode&syscall.S_IXGRP != 0 || !who.MayKeepSetGID(in)) {
			in.Mode &^= syscall.S_ISGID
		}
	}
	_, found, err := o.Xattr(in, inode.CapabilityName)
	if found {
		o.DeleteXattr(in, inode.CapabilityName)
	}
	return err
}
