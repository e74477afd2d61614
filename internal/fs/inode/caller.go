package inode

import (
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/volume/format"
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

// Trusted is the Credentials of a process that can open the device. No mode or ACL stops it.
type Trusted struct{}

// InGroup is true of every group.
func (Trusted) InGroup(uint32) bool { return true }

// Capable is true of every capability.
func (Trusted) Capable(int) bool { return true }

// Unrestricted reports whether the caller may read, write and search whatever the modes and ACLs say.
func (c Caller) Unrestricted() bool {
	_, trusted := c.Credentials.(Trusted)
	return c.UID == 0 || trusted
}

// ActsAsOwner reports whether the caller may do what only an inode's owner may.
func (c Caller) ActsAsOwner(in *Inode) bool { return c.UID == in.UID || c.Capable(unix.CAP_FOWNER, in) }

// InGroup reports whether gid is the caller's group, or one of its supplementary groups.
func (c Caller) InGroup(gid uint32) bool {
	return c.GID == gid || c.Credentials != nil && c.Credentials.InGroup(gid)
}

// Capable reports whether the caller has a Linux capability that counts for an inode. Root has them all.
func (c Caller) Capable(capability int, over *Inode) bool {
	if c.UID == 0 || c.Credentials == nil || !c.Credentials.Capable(capability) {
		return c.UID == 0
	}
	confined, ok := c.Credentials.(Confined)
	return !ok || confined.Reaches(over.UID, over.GID)
}

// MayKeepSetGID reports whether the caller may set an inode's setgid bit, or change the inode and leave it set.
func (c Caller) MayKeepSetGID(in *Inode) bool {
	return c.InGroup(in.GID) || c.Capable(unix.CAP_FSETID, in)
}

// Permission is some of the rwx bits.
type Permission uint32

// The permissions.
const (
	MayExecute Permission = 1 << iota
	MayWrite
	MayRead
)

// CheckAccess returns EACCES unless an inode's mode and ACL, or a capability, give a caller all of want.
func (s *Store) CheckAccess(r Reader, who Caller, in *Inode, want Permission) error {
	list, err := s.ReadACL(r, in, acl.AccessName)
	if err != nil {
		return err
	}
	bits := in.Mode
	switch {
	case who.UID == in.UID:
		bits >>= 6
	case len(list) > 0 && in.Mode&0o070 != 0:
		bits = 0
		if list.Allows(who.UID, who.InGroup, in.UID, in.GID, uint32(want)) {
			return nil
		}
	case who.InGroup(in.GID):
		bits >>= 3
	}
	runnable := want&MayExecute == 0 || in.Type() == format.Directory || in.Mode&0o111 != 0
	if Permission(bits)&want == want || runnable && who.Capable(unix.CAP_DAC_OVERRIDE, in) {
		return nil
	}
	return syscall.EACCES
}
