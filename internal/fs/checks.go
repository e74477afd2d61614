package fs

import (
	"cmp"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// The checks in this file are those that the kernel makes for a mount, before Scout sees the request.

// checksModes reports whether the session has to make them.
func (s Session) checksModes() bool { return !s.mount && !s.actor.Unrestricted() }

// checkMode returns EACCES unless the mode and ACL of a locked inode give the caller all of want.
func checkMode(s Session, o inode.Op, in *inode.Inode, want inode.Permission) error {
	if !s.checksModes() {
		return nil
	}
	return s.store.CheckAccess(o.Tx, s.actor.Caller, in, want)
}

// loadDirectory locks a directory, on which the caller must have some permissions.
func loadDirectory(s Session, o inode.Op, dir format.Ino, m lock.Mode, want inode.Permission) (inode.Directory, error) {
	d, err := o.LoadDirectory(dir, m)
	if err != nil {
		return d, err
	}
	return d, checkMode(s, o, d.Inode, want)
}

// checkOwner returns EPERM unless the caller may act as an inode's owner.
func checkOwner(s Session, in *inode.Inode) error {
	if s.checksModes() && !s.actor.ActsAsOwner(in) {
		return syscall.EPERM
	}
	return nil
}

// checkWriterOrOwner refuses a caller who may not move a file off the device, or keep it there.
func checkWriterOrOwner(s Session, o inode.Op, in *inode.Inode) error {
	if s.actor.UID == in.UID {
		return nil
	}
	return checkMode(s, o, in, inode.MayWrite)
}

// checkDevice lets only a privileged caller make a device.
func checkDevice(who inode.Caller, in *inode.Inode) error {
	if t := in.Type(); (t == syscall.S_IFCHR || t == syscall.S_IFBLK) && !who.Capable(unix.CAP_MKNOD, in) {
		return syscall.EPERM
	}
	return nil
}

// checkRename needs both directories writable, and also a directory that gets another parent.
func checkRename(s Session, o inode.Op, src, dst renameEnd, mode RenameMode) error {
	for _, e := range []renameEnd{src, dst} {
		if err := checkMode(s, o, e.dir.Inode, inode.MayWrite|inode.MayExecute); err != nil {
			return err
		}
		moves := e.inode == src.inode || mode == RenameExchange && e.inode != nil
		if moves && src.dir.Ino != dst.dir.Ino && e.inode.Type() == format.Directory {
			if err := checkMode(s, o, e.inode, inode.MayWrite); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkAttrChange applies the rules of truncate, chown, chmod and utimensat. It returns the
// change as it may be made: an unprivileged caller cannot keep or set every setid bit.
func checkAttrChange(s Session, o inode.Op, in *inode.Inode, c AttrChange) (AttrChange, error) {
	if !s.checksModes() {
		return c, nil
	}
	who, owned := s.actor.Caller, *in
	if c.Size != nil || c.Touch && !who.ActsAsOwner(in) {
		if err := checkMode(s, o, in, inode.MayWrite); err != nil {
			return c, err
		}
	}
	if c.Mode != nil || !c.Touch && (c.Atime != nil || c.Mtime != nil) {
		if err := checkOwner(s, in); err != nil {
			return c, err
		}
	}
	if c.UID != nil || c.GID != nil {
		if err := chown(&owned, who, *cmp.Or(c.UID, &in.UID), *cmp.Or(c.GID, &in.GID)); err != nil {
			return c, err
		}
		c.DropSetID = true
	}
	if c.Size != nil && !who.Capable(unix.CAP_FSETID, in) {
		c.DropSetID = true
	}
	if c.Mode != nil && !who.MayKeepSetGID(&owned) {
		c.Mode = new(*c.Mode &^ syscall.S_ISGID)
	}
	return c, nil
}

// checkXattr applies the rules of xattr(7) to reading an xattr, or with MayWrite to changing it.
func checkXattr(s Session, o inode.Op, in *inode.Inode, name string, want inode.Permission) error {
	if !s.checksModes() {
		return nil
	}
	admin := s.actor.Capable(unix.CAP_SYS_ADMIN, in)
	switch {
	case strings.HasPrefix(name, "user."):
		return checkMode(s, o, in, want)
	case want == inode.MayRead && strings.HasPrefix(name, "trusted.") && !admin:
		return syscall.ENODATA
	case want == inode.MayRead:
		return nil
	case inode.IsACL(name):
		return checkOwner(s, in)
	case !admin:
		return syscall.EPERM
	}
	return nil
}

// mayRemove applies the sticky bit.
func mayRemove(who inode.Caller, dir, victim *inode.Inode) error {
	if dir.Mode&syscall.S_ISVTX == 0 || who.UID == dir.UID || who.UID == victim.UID || who.Capable(unix.CAP_FOWNER, victim) {
		return nil
	}
	return syscall.EPERM
}
