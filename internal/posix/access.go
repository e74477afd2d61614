package posix

import (
	"context"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Caller is the user on whose behalf an operation runs. The zero Caller is root.
type Caller struct {
	UID, GID uint32
	// Credentials, if set, tells the rest. It is asked only where that matters.
	Credentials Credentials
}

// Credentials is what a user has beyond a uid and gid.
type Credentials interface {
	// InGroup reports whether gid is among the supplementary groups.
	InGroup(gid uint32) bool
	// Capable reports whether a user other than root has a Linux capability.
	Capable(capability int) bool
}

// Confined is Credentials whose capabilities count only for the files of some
// owners, as in a user namespace, where anyone can have them all.
type Confined interface {
	Credentials
	// Reaches reports whether they count for a file of this user and group.
	Reaches(uid, gid uint32) bool
}

func (c Caller) inGroup(gid uint32) bool {
	return c.GID == gid || c.Credentials != nil && c.Credentials.InGroup(gid)
}

func (c Caller) capable(capability int, over *inode) bool {
	if c.UID == 0 || c.Credentials == nil || !c.Credentials.Capable(capability) {
		return c.UID == 0
	}
	confined, ok := c.Credentials.(Confined)
	return !ok || confined.Reaches(over.UID, over.GID)
}

func (c Caller) mayKeepSetGID(in *inode) bool {
	return c.inGroup(in.GID) || c.capable(unix.CAP_FSETID, in)
}

// Permission is some of the rwx bits.
type Permission uint32

// The permissions.
const (
	MayExecute Permission = 1 << iota
	MayWrite
	MayRead
)

// Access returns EACCES unless the inode's mode and ACL give the caller all of want.
func (fs *FS) Access(ctx context.Context, who Caller, ino Ino, want Permission) error {
	return fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.load(ino, lock.Read)
		if err != nil {
			return err
		}
		return fs.access(o.Tx, who, in, want)
	})
}

func (fs *FS) access(r reader, who Caller, in *inode, want Permission) error {
	list, err := fs.readACL(r, in, acl.AccessName)
	if err != nil {
		return err
	}
	bits := in.Mode
	switch {
	case who.UID == in.UID:
		bits >>= 6
	case len(list) > 0 && in.Mode&0o070 != 0:
		bits = 0
		if list.Allows(who.UID, who.inGroup, in.UID, in.GID, uint32(want)) {
			return nil
		}
	case who.inGroup(in.GID):
		bits >>= 3
	}
	runnable := want&MayExecute == 0 || in.Type() == format.Directory || in.Mode&0o111 != 0
	if Permission(bits)&want == want || runnable && who.capable(unix.CAP_DAC_OVERRIDE, in) {
		return nil
	}
	return syscall.EACCES
}

// mayRemove applies the sticky bit.
func mayRemove(who Caller, dir, victim *inode) error {
	if dir.Mode&syscall.S_ISVTX == 0 || who.UID == dir.UID || who.UID == victim.UID || who.capable(unix.CAP_FOWNER, victim) {
		return nil
	}
	return syscall.EPERM
}
