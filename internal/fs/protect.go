package fs

import (
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// permitMake checks that an inode may be made in d. The volume's own folders, a
// namespace's and a recovery's lost+found, go even into an immutable directory.
func permitMake(d inode.Directory, spec *Spec) error {
	ownFolder := spec.Mode&syscall.S_IFMT == syscall.S_IFDIR && d.Op.Actor().Purpose == inode.Maintenance
	if ownFolder && d.Flags&format.FlagImmutable != 0 {
		return nil
	}
	return d.Op.Permit(d.Inode, spec.rights())
}

// checkNameFree returns EPERM if flags keep an inode from losing a name in d. An append-only
// directory lets a copy's partial file go, or no large file could be copied into it.
func checkNameFree(d inode.Directory, name string, in *inode.Inode) error {
	want := format.WriteMeta
	if d.Flags&format.FlagAppend != 0 {
		partial, err := isPartial(d.Op, name, in)
		if err != nil {
			return err
		}
		if partial {
			want |= inode.OnlyAdding
		}
	}
	if err := d.Op.Permit(d.Inode, want); err != nil {
		return err
	}
	return in.CheckProtection(format.WriteMeta)
}

// A ProtectionChange is a call of chattr(1).
type ProtectionChange struct {
	// Flags is all of format.Protection that the inode is to have.
	Flags format.InodeFlags
	// Privileged says that the caller has CAP_LINUX_IMMUTABLE, which even root may lack.
	Privileged bool
}

// SetProtection makes a file or a directory immutable, append-only, both or neither.
func (s Session) SetProtection(ctx context.Context, ino format.Ino, c ProtectionChange) error {
	if c.Flags&^format.Protection != 0 {
		return syscall.EINVAL
	}
	changed := false
	// A full volume must let its files be unprotected, on the way to deleting them.
	err := s.store.DoAs(ctx, s.actor, node.Removing, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Write)
		if err != nil {
			return err
		}
		changed = in.Flags&format.Protection != c.Flags
		switch {
		case !in.Protectable():
			return syscall.ENOTTY
		case !s.actor.ActsAsOwner(in), changed && !c.Privileged:
			return syscall.EPERM
		case !changed:
			return nil
		case c.Flags != 0 && !s.store.Features().Has(format.FeatureFileFlags):
			return s.store.Features().Require(format.FeatureFileFlags)
		}
		if err := o.PermitInNamespace(in, format.WriteMeta); err != nil {
			return err
		}
		in.Flags = in.Flags&^format.Protection | c.Flags
		return o.SaveChanged(in, time.Now())
	})
	if err == nil && changed {
		// Other nodes wrote back their mappings' pages as they gave up the lock. This one does so now.
		s.store.Node.Revoker.Invalidate(ino)
	}
	return err
}

// checkWriteAt keeps a write off the bytes that an append-only file already has. A descriptor
// from before the flag may lack O_APPEND, and can go on for as long as it writes at the end.
// Pages are written back whatever the flags, unless their mapping is newer than those.
func checkWriteAt(in *inode.Inode, offset uint64, opts WriteOptions) error {
	switch {
	case in.Flags&format.Protection == 0:
	case opts.WriteBack && opts.OpenedProtected, !opts.WriteBack && offset < in.Size:
		return syscall.EPERM
	}
	return nil
}
