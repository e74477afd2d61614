package posix

import (
	"context"
	"errors"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An immutable inode refuses every change, and an append-only one every change but
// additions. That binds root and every purpose. Archiving, release, staging and
// pinning go on, since they ask for no right to change the inode.

const (
	// rightsToRead is the rights that change nothing.
	rightsToRead = format.ReadMeta | format.ReadData
	// onlyAdding, among the rights passed to permit, says that the change takes nothing
	// away and alters nothing that is there. It is no right, and is never stored.
	onlyAdding format.Rights = 1 << 7
)

// checkProtection returns EPERM if the inode's flags forbid using these rights.
func (in *inode) checkProtection(want format.Rights) error {
	switch {
	case want&^rightsToRead == 0:
	case in.Flags&format.FlagImmutable != 0, in.Flags&format.FlagAppend != 0 && want&onlyAdding == 0:
		return syscall.EPERM
	}
	return nil
}

// permitMake checks that an inode may be made in d. The volume's own folders, a
// namespace's and a recovery's lost+found, go even into an immutable directory.
func (d directory) permitMake(spec *Spec) error {
	if d.Flags&format.FlagImmutable != 0 && spec.Mode&syscall.S_IFMT == syscall.S_IFDIR {
		if p, named := PurposeOf(d.op.Context()); named && p == Maintenance {
			return nil
		}
	}
	return d.op.permit(d.inode, spec.rights())
}

// checkNameFree returns EPERM if flags keep an inode from losing a name in d. An append-only
// directory lets a copy's partial file go, or no large file could be copied into it.
func (d directory) checkNameFree(name string, in *inode) error {
	want := format.WriteMeta
	if d.Flags&format.FlagAppend != 0 && strings.HasPrefix(name, PartialPrefix) {
		_, partial, err := d.op.xattr(in, PartialXattr)
		if err != nil {
			return err
		}
		if partial {
			want |= onlyAdding
		}
	}
	if err := d.op.permit(d.inode, want); err != nil {
		return err
	}
	return in.checkProtection(format.WriteMeta)
}

// A ProtectionChange is a call of chattr(1).
type ProtectionChange struct {
	// Flags is all of format.Protection that the inode is to have.
	Flags format.InodeFlags
	// Privileged says that the caller has CAP_LINUX_IMMUTABLE, which even root may lack.
	Privileged bool
}

// SetProtection makes a file or a directory immutable, append-only, both or neither.
func (fs *FS) SetProtection(ctx context.Context, who Caller, ino Ino, c ProtectionChange) error {
	if c.Flags&^format.Protection != 0 {
		return syscall.EINVAL
	}
	changed := false
	// A full volume must let its files be unprotected, on the way to deleting them.
	err := fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.load(ino, lock.Write)
		if err != nil {
			return err
		}
		changed = in.Flags&format.Protection != c.Flags
		switch {
		case !in.Protectable():
			return syscall.ENOTTY
		case who.UID != in.UID && !who.capable(unix.CAP_FOWNER, in), changed && !c.Privileged:
			return syscall.EPERM
		case !changed:
			return nil
		case c.Flags != 0 && !fs.Features().Has(format.FeatureFileFlags):
			return fs.Features().Require(format.FeatureFileFlags)
		}
		if err := o.permitInNamespace(in, format.WriteMeta); err != nil {
			return err
		}
		in.Flags = in.Flags&^format.Protection | c.Flags
		return o.changed(in, time.Now())
	})
	if err == nil && changed {
		// Other nodes wrote back their mappings' pages as they gave up the lock. This one does so now.
		fs.node.Outdate(ino)
	}
	return err
}

// PermitOpen is Permitted for an open, which may promise only to append. It also
// returns EPERM if the file's flags forbid such an open.
func (fs *FS) PermitOpen(ctx context.Context, ino Ino, want Permission, appending bool) error {
	if want&MayWrite == 0 {
		return fs.Permitted(ctx, ino, want)
	}
	rights := dataRights(want)
	if appending {
		rights |= onlyAdding
	}
	return fs.permitInode(ctx, ino, rights)
}

// PermitReplace returns EPERM if flags keep a name from being given to another
// inode. A copy asks first, so as to leave nothing that it cannot remove.
func (p *Proxy) PermitReplace(at Place) error {
	return p.fs.do(p.ctx, node.Reading, func(o op) error {
		d, err := o.directory(at.Dir, lock.Read)
		if err != nil {
			return err
		}
		if err := d.checkAbsent(at.Name); !errors.Is(err, syscall.EEXIST) {
			return err
		}
		_, in, err := d.child(at.Name, lock.Read)
		if err != nil {
			return err
		}
		return d.checkNameFree(at.Name, in)
	})
}
