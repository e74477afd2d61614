package fs

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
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

// SetAttr changes an inode's mode, owner, size or times, all or none.
func (s Session) SetAttr(ctx context.Context, ino format.Ino, c AttrChange) (a inode.Attr, err error) {
	defer s.invalidate(ino)
	kind, unfinished := node.Adding, false
	if c.Size == nil || *c.Size == 0 {
		kind = node.Removing // so that one can chmod and truncate on the way to deleting
	}
	if c.BlocksWriteBack {
		kind = node.WritingBack
	}
	err = s.store.DoAs(ctx, s.actor, kind, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Write)
		if err != nil {
			return err
		}
		allowed, err := checkAttrChange(o, in, c)
		if err == nil {
			err = setAttr(o, s.actor.Caller, in, allowed)
		}
		if _, full := errors.AsType[inode.NeedRoom](err); full && c.BlocksWriteBack {
			return syscall.ENOSPC // the kernel holds the file's lock, so this must not wait for the agent
		}
		if err != nil {
			return err
		}
		a, unfinished = o.Attr(in), in.Flags&format.FlagTruncating != 0
		return nil
	})
	if err != nil || !unfinished {
		return a, err
	}
	err = s.store.DoAs(ctx, s.actor, kind, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Write)
		if err != nil {
			return err
		}
		a = o.Attr(in)
		return filedata.ContinueTruncate(o, in)
	})
	return a, err
}

func setAttr(o inode.Op, who inode.Caller, in *inode.Inode, c AttrChange) error {
	if err := o.Permit(in, rightsToChange(in, c)); err != nil {
		return err
	}
	now, oldSize, outcome := time.Now(), in.Size, filedata.SameSize
	if c.Size != nil {
		var err error
		outcome, err = filedata.Truncate(o, in, *c.Size)
		if err != nil {
			return err
		}
		in.Mtime = now
	}
	if (c.Size != nil || c.UID != nil || c.GID != nil || c.DropSetID) && in.Type() != format.Directory {
		if err := perm.DropPrivileges(o, who, in, c.DropSetID); err != nil {
			return err
		}
	}
	set(&in.UID, c.UID)
	set(&in.GID, c.GID)
	if c.Mode != nil {
		if err := perm.Chmod(o, in, *c.Mode); err != nil {
			return err
		}
	}
	var err error
	switch outcome {
	case filedata.Resized:
		err = o.SaveNewContents(in, now)
	case filedata.ResizedByCut:
		err = o.CutContents(in, oldSize, now)
	}
	if err != nil {
		return err
	}
	set(&in.Atime, c.Atime)
	set(&in.Mtime, c.Mtime)
	if err := o.SaveChanged(in, now); err != nil || outcome != filedata.ResizedByCut || in.Size > oldSize {
		return err
	}
	return filedata.CommitCutTail(o, in)
}

func set[T uint32 | time.Time](field, value *T) {
	if value != nil {
		*field = *value
	}
}

// rightsToChange returns what SetAttr needs. New times that come with a new size are part of that.
func rightsToChange(in *inode.Inode, c AttrChange) (want format.Permissions) {
	if c.Mode != nil || c.UID != nil || c.GID != nil || c.Size == nil && (c.Atime != nil || c.Mtime != nil || c.DropSetID) {
		want = format.WriteMeta
	}
	switch {
	case c.Size == nil && c.Mode == nil && c.UID == nil && c.GID == nil && (c.Touch || c.Atime == nil && c.Mtime == nil):
		want |= inode.OnlyAdding // as an append would change the times and drop privileges too
	case c.Size == nil:
	case *c.Size < in.Size:
		want |= format.TruncateData
	default:
		want |= format.WriteData
	}
	return want
}

// checkAttrChange applies the rules of truncate, chown, chmod and utimensat. It returns the
// change as it may be made: an unprivileged caller cannot keep or set every setid bit.
func checkAttrChange(o inode.Op, in *inode.Inode, c AttrChange) (AttrChange, error) {
	if !o.Actor().ChecksModes() {
		return c, nil
	}
	who, owned := o.Actor().Caller, *in
	if c.Size != nil || c.Touch && !who.ActsAsOwner(in) {
		if err := perm.CheckMode(o, in, inode.MayWrite); err != nil {
			return c, err
		}
	}
	if c.Mode != nil || !c.Touch && (c.Atime != nil || c.Mtime != nil) {
		if err := perm.CheckOwner(o, in); err != nil {
			return c, err
		}
	}
	if c.UID != nil || c.GID != nil {
		if err := perm.Chown(&owned, who, *cmp.Or(c.UID, &in.UID), *cmp.Or(c.GID, &in.GID)); err != nil {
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
