// Package perm applies the POSIX rules for modes, owners and ACLs to locked inodes: who may
// do what, and how a change of one of them alters the others.
//
// A mount's kernel makes most of these checks before Scout sees a request. So the checks
// that take an operation pass unless its actor needs them; see [inode.Actor.ChecksModes].
// Those that take a caller bind every way in. A refusal is a [syscall.Errno].
//
// The functions that change an inode leave it to their caller to store it.
package perm

import (
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// CheckMode returns EACCES unless the mode and ACL of a locked inode give the caller all of want.
func CheckMode(o inode.Op, in *inode.Inode, want inode.Permission) error {
	if !o.Actor().ChecksModes() {
		return nil
	}
	return o.Store.CheckAccess(o.Tx, o.Actor().Caller, in, want)
}

// LoadDirectory locks a directory, on which the caller must have some permissions.
func LoadDirectory(o inode.Op, dir format.Ino, m lock.Mode, want inode.Permission) (inode.Directory, error) {
	d, err := o.LoadDirectory(dir, m)
	if err != nil {
		return d, err
	}
	return d, CheckMode(o, d.Inode, want)
}

// LoadSharedDirectory is LoadDirectory for an operation that only finds and adds names.
func LoadSharedDirectory(o inode.Op, dir format.Ino, use sharing.Use, want inode.Permission) (inode.Directory, error) {
	d, err := inode.LoadSharedDirectory(o, dir, use)
	if err != nil {
		return d, err
	}
	return d, CheckMode(o, d.Inode, want)
}

// CheckOwner returns EPERM unless the caller may act as an inode's owner.
func CheckOwner(o inode.Op, in *inode.Inode) error {
	if o.Actor().ChecksModes() && !o.Actor().ActsAsOwner(in) {
		return syscall.EPERM
	}
	return nil
}

// CheckDevice lets only a privileged caller make a device.
func CheckDevice(who inode.Caller, in *inode.Inode) error {
	if t := in.Type(); (t == syscall.S_IFCHR || t == syscall.S_IFBLK) && !who.Capable(unix.CAP_MKNOD, in) {
		return syscall.EPERM
	}
	return nil
}

// CheckXattr applies the rules of xattr(7) to reading an xattr, or with MayWrite to changing it.
func CheckXattr(o inode.Op, in *inode.Inode, name string, want inode.Permission) error {
	if !o.Actor().ChecksModes() {
		return nil
	}
	admin := o.Actor().Capable(unix.CAP_SYS_ADMIN, in)
	switch {
	case strings.HasPrefix(name, "user."):
		return CheckMode(o, in, want)
	case want == inode.MayRead && strings.HasPrefix(name, "trusted.") && !admin:
		return syscall.ENODATA
	case want == inode.MayRead:
		return nil
	case inode.IsACL(name):
		return CheckOwner(o, in)
	case !admin:
		return syscall.EPERM
	}
	return nil
}

// CheckSticky returns EPERM if a directory's sticky bit keeps the caller from removing a name of an inode.
func CheckSticky(who inode.Caller, dir, in *inode.Inode) error {
	if dir.Mode&syscall.S_ISVTX == 0 || who.UID == dir.UID || who.UID == in.UID || who.Capable(unix.CAP_FOWNER, in) {
		return nil
	}
	return syscall.EPERM
}

// IsPrivilegedXattr reports whether only an administrator may change an xattr.
func IsPrivilegedXattr(name string) bool {
	return strings.HasPrefix(name, "trusted.") || strings.HasPrefix(name, "security.")
}
