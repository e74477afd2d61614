package posix

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An AttrChange lists attributes to set. Nil fields stay as they are.
type AttrChange struct {
	Mode, UID, GID *uint32
	Size           *uint64
	Atime, Mtime   *time.Time
	// Touch says that both times are the present, which an append-only file allows.
	Touch bool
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
		err = o.setAttr(who, in, c)
		if _, full := errors.AsType[noRoom](err); full && c.BlocksWriteBack {
			return syscall.ENOSPC // the kernel holds the file's lock, so this must not wait for the agent
		}
		if err != nil {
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
	now, oldSize, outcome := time.Now(), in.Size, sameSize
	if c.Size != nil {
		var err error
		if outcome, err = o.truncate(in, *c.Size); err != nil {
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
	var err error
	switch outcome {
	case resized:
		err = o.contentsChanged(in, now)
	case resizedByCut:
		err = o.cutContents(in, oldSize, now)
	}
	if err != nil {
		return err
	}
	set(&in.Atime, c.Atime)
	set(&in.Mtime, c.Mtime)
	if err := o.changed(in, now); err != nil || outcome != resizedByCut || in.Size > oldSize {
		return err
	}
	return o.commitCutTail(in)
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
