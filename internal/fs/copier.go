package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// PartialPrefix starts the temporary name of a partial file, which a copy is still filling.
const PartialPrefix = ".scout-cp-"

// A Copier is the calls of a Session that scoutctl cp needs: those that give a file
// all its attributes at once, and those that fill a large file under a temporary name.
type Copier struct{ session Session }

// Copier returns the calls for copying files into the volume, and for describing them to a copy.
func (s Session) Copier() Copier { return Copier{s} }

// A Description is an inode with all that the user may see of it but its contents.
type Description struct {
	inode.Attr
	Target string
	// Xattrs is sorted by name.
	Xattrs []format.Xattr
	// Note is the value of PartialXattr.
	Note []byte
	// First is the part in which an offline file begins.
	First format.Part
	// SumState is as of the end of a partial file that is offline.
	SumState digest.State
}

// Describe describes an inode that the user has reached.
func (c Copier) Describe(ctx context.Context, ino format.Ino) (d Description, err error) {
	mapped := false
	describe := func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err != nil {
			return err
		}
		d, mapped = Description{Attr: o.Attr(in)}, o.Node.OpenRefs.Mapped(ino)
		if err := o.PermitStat(in); err != nil {
			return err
		}
		return c.describe(o, in, &d)
	}
	if err = c.session.store.DoAs(ctx, c.session.actor, node.Reading, describe); err == nil && mapped {
		c.session.invalidate(ino) // which writes back what programs have stored in its pages
		err = c.session.store.DoAs(ctx, c.session.actor, node.Reading, describe)
	}
	return d, err
}

func (c Copier) describe(o inode.Op, in *inode.Inode, d *Description) error {
	if in.Type() == format.Symlink {
		target, _, err := o.Get(in.Ino.Key(format.TypeSymlink, 0, 0))
		d.Target = string(target)
		if err != nil {
			return err
		}
	}
	if in.OfflineBlocks > 0 {
		firsts, err := copies.FirstParts(o.Tx, in.Source())
		if err != nil {
			return err
		}
		if len(firsts) > 0 {
			d.First = firsts[0]
		}
	}
	if in.Flags&format.FlagXattrs == 0 {
		return nil
	}
	if err := c.describeXattrs(o, in, d); err != nil || d.Note == nil || in.Size == 0 {
		return err
	}
	return copies.PartsFrom(o.Tx, in.Label(), 0, in.Size-1, func(last format.Part) bool {
		d.SumState = last.SumState
		return false
	})
}

func (c Copier) describeXattrs(o inode.Op, in *inode.Inode, d *Description) error {
	unreadable := c.session.store.CheckAccess(o.Tx, c.session.actor.Caller, in, inode.MayRead)
	if unreadable != nil && !errors.Is(unreadable, syscall.EACCES) {
		return unreadable
	}
	size, first := 0, in.Ino.Key(format.TypeXattr, 0, 0)
	err := o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(bytes.Clone(value))
		switch {
		case x.Name == inode.PartialXattr && in.UID == c.session.actor.UID:
			d.Note = x.Value
		case strings.HasPrefix(x.Name, "trusted.") && !c.session.actor.Capable(unix.CAP_SYS_ADMIN, in), strings.HasPrefix(x.Name, "user.") && unreadable != nil:
		default:
			d.Xattrs, size = append(d.Xattrs, x), size+len(x.Name)+len(x.Value)
		}
		if size > MaxMetaXattrs {
			return false, syscall.E2BIG
		}
		return true, err
	})
	slices.SortFunc(d.Xattrs, func(a, b format.Xattr) int { return strings.Compare(a.Name, b.Name) })
	return err
}

// SetMeta gives an inode exactly a mode and a Meta, all or none.
func (c Copier) SetMeta(ctx context.Context, ino format.Ino, mode uint32, m *Meta) error {
	if err := m.check(); err != nil {
		return err
	}
	defer c.session.invalidate(ino)
	return c.session.store.DoAs(ctx, c.session.actor, node.Adding, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Write)
		if err != nil {
			return err
		}
		if err := c.setMeta(o, in, mode, m); err != nil {
			return err
		}
		return o.SaveChanged(in, time.Now())
	})
}

func (c Copier) setMeta(o inode.Op, in *inode.Inode, mode uint32, m *Meta) error {
	had, err := o.XattrNames(in)
	if err == nil {
		err = o.Permit(in, format.WriteMeta)
	}
	if err != nil {
		return err
	}
	return setMeta(o, c.session.actor.Caller, in, mode, m, had)
}

// PermitReplace returns the error that giving a name to another file would meet now, if the name
// is taken. A copy asks first, so as not to fill a partial file that can never be published.
func (c Copier) PermitReplace(ctx context.Context, at inode.Place) error {
	return c.session.store.DoAs(ctx, c.session.actor, node.Reading, func(o inode.Op) error {
		d, err := o.LoadDirectory(at.Dir, lock.Read)
		if err != nil {
			return err
		}
		if err := d.CheckAbsent(at.Name); !errors.Is(err, syscall.EEXIST) {
			return err
		}
		_, in, err := d.Child(at.Name, lock.Read)
		if err != nil {
			return err
		}
		return checkRemovable(d, c.session.actor.Caller, at.Name, in, false)
	})
}

// Relink gives a file a name that another has. It is one operation, since a crash could leave
// a temporary name as a file's last, which a namespace might let nobody remove.
func (c Copier) Relink(ctx context.Context, ino format.Ino, at inode.Place) error {
	var displaced, unfinished format.Ino
	err := c.session.store.DoAs(ctx, c.session.actor, node.Adding, func(o inode.Op) error {
		d, err := perm.LoadDirectory(o, at.Dir, lock.Write, inode.MayWrite|inode.MayExecute)
		if err != nil {
			return err
		}
		e, victim, err := d.Child(at.Name, lock.Write)
		if err != nil || victim.Ino == ino {
			return err
		}
		in, err := o.Load(ino, lock.Write)
		if err != nil {
			return err
		}
		if err := cmp.Or(perm.CheckOwner(o, in), checkRemovable(d, c.session.actor.Caller, at.Name, victim, false)); err != nil {
			return err
		}
		if err := o.LockNames(victim.Ino); err != nil {
			return err
		}
		displaced = victim.Ino
		d.Remove(e, victim, format.Replaced)
		unfinished, err = dropLink(d, victim, e, time.Now())
		if err != nil {
			return err
		}
		return d.Link(in, format.Dirent{Name: at.Name, Ino: ino, Type: in.Type(), Pos: e.Pos})
	})
	err = c.session.files.finishAfter(ctx, unfinished, err)
	c.session.invalidate(at.Dir, ino)
	c.session.invalidateNames(displaced)
	return err
}
