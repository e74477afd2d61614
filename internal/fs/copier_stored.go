package fs

import (
	"cmp"
	"context"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// PermitCreate returns the owner that a regular file would get in a directory, or the
// error that making it would meet now for want of permission or of quota.
func (c Copier) PermitCreate(ctx context.Context, dir format.Ino, m *Meta, more format.Usage) (uid, gid uint32, err error) {
	err = c.session.store.DoAs(ctx, c.session.actor, node.Reading, func(o inode.Op) error {
		d, err := o.LoadDirectory(dir, lock.Read)
		if err == nil {
			err = cmp.Or(c.session.store.CheckAccess(o.Tx, c.session.actor.Caller, d.Inode, inode.MayWrite|inode.MayExecute), o.Permit(d.Inode, format.WriteMeta|format.WriteData|inode.OnlyAdding))
		}
		if err != nil {
			return err
		}
		in := &inode.Inode{Inode: format.Inode{Mode: syscall.S_IFREG, UID: c.session.actor.UID, GID: c.session.actor.GID, Namespace: d.Namespace}}
		if d.Mode&syscall.S_ISGID != 0 {
			in.GID = d.GID
		}
		if err := perm.Chown(in, c.session.actor.Caller, m.UID, m.GID); err != nil {
			return err
		}
		uid, gid = in.UID, in.GID
		l, err := o.Limits()
		for _, a := range in.Charge(0).Accounts {
			if err == nil && a != 0 {
				err = o.ReserveQuota(a, more, l.Of(a))
			}
		}
		return err
	})
	return uid, gid, err
}

// ReserveIno returns the number for a file that MakeStored will make.
func (c Copier) ReserveIno() (format.Ino, error) {
	number, err := c.session.number(false)
	return format.Ino(number), err
}

// MakeStored makes an offline file. Each part is a whole copy, in an object that
// this node has stored. With a note, the file is partial.
func (c Copier) MakeStored(ctx context.Context, dir, reserved format.Ino, f NewFile, parts []format.Part, note []byte) error {
	step := []pendingFile{{NewFile: &f, MakeResult: &MakeResult{Ino: reserved}, parts: parts, note: note}}
	if err := validate(ctx, c.session, &step[0]); err != nil {
		return err
	}
	createStep(ctx, c.session, dir, step)
	c.session.invalidate(dir)
	if step[0].Err != nil {
		return step[0].Err
	}
	return c.session.store.DoAs(ctx, c.session.actor, node.Reading, func(o inode.Op) error {
		err := o.Lock(inode.Key(reserved), lock.Read)
		o.MarkVersionSeen(reserved) // its version has a copy; see filedata/version.go
		return err
	})
}

// ExtendStored appends a part to each copy of a partial file from MakeStored.
func (c Copier) ExtendStored(ctx context.Context, ino format.Ino, parts []format.Part) error {
	defer c.session.invalidate(ino)
	return c.session.store.DoAs(ctx, c.session.actor, node.Adding, func(o inode.Op) error {
		if err := copies.LockOwnObjects(o, parts); err != nil {
			return err
		}
		in, _, err := c.loadPartial(o, ino)
		if err != nil {
			return err
		}
		if in.DataVersion != 1 || in.ArchivedVersion != 1 || in.Size != parts[0].Start {
			return copies.ErrPartialChanged
		}
		if err := copies.ReopenCopies(o, in, parts); err != nil {
			return err
		}
		in.Size = parts[0].End
		if err := copies.AddStored(o, in, parts); err != nil {
			return err
		}
		return o.SaveChanged(in, time.Now())
	})
}
