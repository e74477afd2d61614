package posix

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A file can be born offline. Its objects are written under a number that is
// only reserved, and the operation that makes the inode gives it their parts. A
// large one grows an object at a time under PartialXattr, always a whole offline
// file of version 1, so that every commit is sound.

// ErrPartialChanged means that a partial file is no longer what its writer left.
var ErrPartialChanged = errors.New("its partial copy was changed meanwhile; run the copy again")

// Foresee returns the owner that a regular file would get in a directory, or the
// error that making it would meet now for want of permission or of quota.
func (p *Proxy) Foresee(dir Ino, m *Meta, more format.Use) (uid, gid uint32, err error) {
	err = p.fs.do(p.ctx, node.Reading, func(o op) error {
		d, err := o.directory(dir, lock.Read)
		if err == nil {
			err = cmp.Or(p.fs.access(o.Tx, p.who, d.inode, MayWrite|MayExecute), o.permit(d.inode, format.WriteMeta|format.WriteData|onlyAdding))
		}
		if err != nil {
			return err
		}
		in := &inode{Inode: format.Inode{Mode: syscall.S_IFREG, UID: p.who.UID, GID: p.who.GID, Namespace: d.Namespace}}
		if d.Mode&syscall.S_ISGID != 0 {
			in.GID = d.GID
		}
		if err := in.chown(p.who, m.UID, m.GID); err != nil {
			return err
		}
		uid, gid = in.UID, in.GID
		l, err := o.limits()
		for _, a := range in.Charge(0).Accounts {
			if err == nil && a != 0 {
				err = o.Reserve(a, more, l.of(a))
			}
		}
		return err
	})
	return uid, gid, err
}

// Reserve returns the number for a file that MakeStored will make.
func (p *Proxy) Reserve() (Ino, error) {
	number, err := p.fs.node.Number(false)
	return Ino(number), err
}

// MakeStored makes an offline file. Each part is a whole copy, in an object that
// this node has stored. With a note, the file is partial.
func (p *Proxy) MakeStored(dir, reserved Ino, f NewFile, parts []format.Part, note []byte) error {
	step := []birth{{NewFile: &f, Made: &Made{Ino: reserved}, parts: parts, note: note}}
	if err := p.fs.conceive(p.ctx, &step[0]); err != nil {
		return err
	}
	p.fs.deliver(p.ctx, p.who, dir, step)
	p.fs.node.Outdate(dir)
	if step[0].Err != nil {
		return step[0].Err
	}
	return p.fs.do(p.ctx, node.Reading, func(o op) error {
		err := o.Lock(inodeKey(reserved), lock.Read)
		o.Unmark(reserved) // its version has a copy; see prepareOverwrite
		return err
	})
}

// ExtendStored appends a part to each copy of a partial file from MakeStored.
func (p *Proxy) ExtendStored(ino Ino, parts []format.Part) error {
	defer p.fs.node.Outdate(ino)
	return p.fs.do(p.ctx, node.Adding, func(o op) error {
		if err := o.lockOwnObjects(parts); err != nil {
			return err
		}
		in, _, err := p.loadPartial(o, ino)
		if err != nil {
			return err
		}
		if in.DataVersion != 1 || in.ArchivedVersion != 1 || in.Size != parts[0].Start {
			return ErrPartialChanged
		}
		if err := o.reopenCopies(in, parts); err != nil {
			return err
		}
		in.Size = parts[0].End
		if err := o.addStored(in, parts); err != nil {
			return err
		}
		return o.changed(in, time.Now())
	})
}

// reopenCopies lets each copy of a file go on with one of parts, and gives that its slot.
func (o op) reopenCopies(in *inode, parts []format.Part) error {
	firsts, err := firstParts(o.Tx, in.label())
	if err != nil {
		return err
	}
	if len(firsts) != len(parts) {
		return ErrPartialChanged
	}
	for slot, first := range firsts {
		key := format.PartKey(in.ino, in.DataVersion, first.Slot, in.Size)
		value, found, err := o.Get(key)
		if err != nil {
			return err
		}
		if !found || int(first.Slot) != slot || first.Repo != parts[slot].Repo {
			return ErrPartialChanged
		}
		last, err := format.ParsePart(key, value)
		last.Last = false
		if err != nil {
			return err
		}
		o.Put(key, last.Encode())
	}
	return nil
}

func (o op) lockOwnObjects(parts []format.Part) error {
	for _, p := range parts {
		obj, err := o.ownObject(p.Object)
		if err != nil {
			return err
		}
		if obj.Repo != p.Repo || len(obj.Placement) == 0 {
			return fmt.Errorf("object %s has not been stored in repo %s", obj.ID, p.Repo)
		}
	}
	return nil
}

// addStored ends a file with a stretch that each of parts holds. The caller stores the inode.
func (o op) addStored(in *inode, parts []format.Part) error {
	for slot, p := range parts {
		p.Slot, p.Last = uint16(slot), true
		if !p.Valid() || p.Version != in.DataVersion || p.End != in.Size || !slices.Equal(p.Runs, parts[0].Runs) {
			return fmt.Errorf("entry %d of object %s is no part of inode %d: %w", p.Entry, p.Object, in.ino, syscall.EINVAL)
		}
		o.putPart(in.ino, &p)
	}
	in.ArchivedVersion = in.DataVersion
	if err := o.mapOffline(in, &parts[0]); err != nil {
		return err
	}
	return o.reindex(in, format.ZoneData, &in.DataSeq)
}
