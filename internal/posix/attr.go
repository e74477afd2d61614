package posix

import (
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/format"
	"github.com/scout-archive/scout/internal/lock"
	"github.com/scout-archive/scout/internal/node"
)

// Attr is the attributes of an inode.
type Attr struct {
	Ino Ino
	// Mode has the type and permission bits of st_mode.
	Mode, UID, GID, Nlink, Rdev uint32
	Size                        uint64
	Atime, Mtime, Ctime, Btime  time.Time
	// Blocks counts the file's 4 KiB blocks, online or not.
	Blocks uint64
	// OnlineBytes is how much of the file is on the device, and OfflineBytes how
	// much is only in the archive. Holes are in neither.
	OnlineBytes, OfflineBytes uint64
	// DataVersion rises with each change to a regular file's contents.
	// ArchivedVersion is the newest that has a whole copy, or 0.
	DataVersion, ArchivedVersion format.DataVersion
	// Pinned files are not released.
	Pinned bool
	// HeldOutside says that only an outside agent can stage the offline bytes.
	// Attributes that come from a snapshot leave it unset.
	HeldOutside bool

	// Epoch says how recent the attributes are, for callers that cache them.
	Epoch node.Epoch
	// KeepName is set if the name that led here may be cached until a Loss.
	KeepName bool
}

// Type returns the type part of the mode.
func (a *Attr) Type() format.FileType { return format.FileType(a.Mode & syscall.S_IFMT) }

// State says where a regular file's contents are.
type State string

// The states of a regular file.
const (
	StateNew      State = "new"      // online, and never archived
	StateModified State = "modified" // online, and changed since its last copy
	StateArchived State = "archived" // online, with a copy
	StatePartial  State = "partial"  // partly offline
	StateOffline  State = "offline"  // only in the archive
)

// State returns the state of a regular file, and "" for other types.
func (a *Attr) State() State {
	switch {
	case a.Type() != format.Regular:
		return ""
	case a.OfflineBytes > 0 && a.OnlineBytes > 0:
		return StatePartial
	case a.OfflineBytes > 0:
		return StateOffline
	case a.ArchivedVersion == a.DataVersion:
		return StateArchived
	case a.ArchivedVersion != 0:
		return StateModified
	}
	return StateNew
}

func (o op) attr(in *inode) Attr {
	a := attrOf(in.ino, &in.Inode)
	a.HeldOutside = in.HeldOutside()
	a.Epoch = o.Epoch()
	return a
}

// named is attr for an inode that was reached by a name.
func (o op) named(in *inode) Attr {
	keep := o.MayCacheNames(in.ino)
	a := o.attr(in)
	a.KeepName = keep
	return a
}

// Stat returns an inode's attributes.
func (fs *FS) Stat(ctx context.Context, ino Ino) (a Attr, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.load(ino, lock.Read)
		if err != nil {
			return err
		}
		a = o.attr(in)
		return o.permitLook(in)
	})
	if err != nil {
		return Attr{}, err
	}
	return a, nil
}

// An AttrChange lists attributes to set. Nil fields stay as they are.
type AttrChange struct {
	Mode, UID, GID *uint32
	Size           *uint64
	Atime, Mtime   *time.Time
	// DropSetID clears the setuid bit, and the setgid bit where it has effect,
	// as a change by an unprivileged user does.
	DropSetID bool
	// BlocksWriteBack says that writes with WriteBack wait for this change, so
	// it too may use a lock that is being lost.
	BlocksWriteBack bool
}

// SetAttr changes attributes. It checks the namespace's permissions, but not the inode's.
func (fs *FS) SetAttr(ctx context.Context, who Caller, ino Ino, c AttrChange) (a Attr, err error) {
	kind, unfinished := node.Adding, false
	if c.Size == nil || *c.Size == 0 {
		kind = node.Removing // so that one can chmod and truncate on the way to deleting
	}
	if c.BlocksWriteBack {
		kind = node.WritingBack
	}
	err = fs.do(ctx, kind, func(o op) error {
		in, err := o.load(ino, lock.Write)
		if err != nil {
			return err
		}
		if err := o.setAttr(who, in, c); err != nil {
			return err
		}
		a, unfinished = o.attr(in), in.Flags&format.FlagTruncating != 0
		return nil
	})
	if err != nil || !unfinished {
		return a, err
	}
	err = fs.do(ctx, kind, func(o op) error {
		in, err := o.load(ino, lock.Write)
		if err != nil {
			return err
		}
		a = o.attr(in)
		return o.continueTruncate(in)
	})
	return a, err
}

func (o op) setAttr(who Caller, in *inode, c AttrChange) error {
	if err := o.permit(in, rightsToChange(in, c)); err != nil {
		return err
	}
	now, newContents := time.Now(), false
	if c.Size != nil {
		var err error
		if newContents, err = o.truncate(in, *c.Size); err != nil {
			return err
		}
		in.Mtime = now
	}
	if (c.Size != nil || c.UID != nil || c.GID != nil || c.DropSetID) && in.Type() != format.Directory {
		if err := o.dropPrivileges(who, in, c.DropSetID); err != nil {
			return err
		}
	}
	set(&in.UID, c.UID)
	set(&in.GID, c.GID)
	if c.Mode != nil {
		if err := o.chmod(in, *c.Mode); err != nil {
			return err
		}
	}
	if newContents {
		if err := o.contentsChanged(in, now); err != nil {
			return err
		}
	}
	set(&in.Atime, c.Atime)
	set(&in.Mtime, c.Mtime)
	return o.changed(in, now)
}

func set[T uint32 | time.Time](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// dropPrivileges is what a write or a change of owner does to a privileged program.
func (o op) dropPrivileges(who Caller, in *inode, setID bool) error {
	if setID {
		in.Mode &^= syscall.S_ISUID
		if in.Mode&syscall.S_ISGID != 0 && (in.Mode&syscall.S_IXGRP != 0 || !who.mayKeepSetGID(in)) {
			in.Mode &^= syscall.S_ISGID
		}
	}
	_, found, err := o.xattr(in, capabilityName)
	if found {
		o.Delete(o.xattrKey(in.ino, capabilityName))
	}
	return err
}
