package transfer

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errReadOnly = fmt.Errorf("%w; use a mount that is not", syscall.EROFS)

func (e *Entry) meta() *fs.Meta {
	return &fs.Meta{UID: e.UID, GID: e.GID, Atime: e.Atime.time(), Mtime: e.Mtime.time(), Xattrs: e.Xattrs}
}

func (ch *Change) newFile(name string, data []byte) (f fs.NewFile, err error) {
	f = fs.NewFile{Name: name, Spec: fs.Spec{Mode: ch.Mode, Rdev: ch.Rdev, Target: ch.Target}}
	if ch.kind() != format.Directory {
		f.Meta, f.Replace = ch.meta(), true
	}
	if ch.kind() == format.Regular {
		f.Size, f.Runs = ch.Size, ch.Runs
		f.Data, err = bytesOf(data, ch.At, ch.Runs)
	}
	return f, err
}

// A volumeBatch gathers the new files of one directory.
type volumeBatch struct {
	volumeCursor
	faults []Fault

	into    format.Ino
	files   []fs.NewFile
	indexes []int // of files, in faults
	packs   packs
}

// Apply implements Tree.
func (v *Volume) Apply(changes []Change, data []byte) ([]Fault, error) {
	if v.isReadOnly() {
		return nil, errReadOnly
	}
	b := volumeBatch{volumeCursor: volumeCursor{Volume: v}, faults: make([]Fault, len(changes))}
	for i := range changes {
		b.faults[i] = faultOf(b.add(i, &changes[i], data))
	}
	b.flush()
	for _, p := range b.packs {
		v.storePack(p, b.faults)
	}
	return b.faults, nil
}

func (b *volumeBatch) add(i int, ch *Change, data []byte) error {
	at, err := b.seek(ch.Path)
	if err != nil {
		return err
	}
	if ch.Verb != Make || at.Dir != b.into {
		b.flush()
	}
	if ch.Verb != Make {
		return b.alter(at, ch)
	}
	f, err := ch.newFile(at.Name, data)
	if err != nil {
		return err
	}
	if b.Offline && ch.kind() == format.Regular {
		if plan, err := b.planOffline(at.Dir, &ch.Entry, format.Use{Files: 1, Bytes: int64(len(f.Data))}); err != nil {
			return err
		} else if plan != nil {
			return b.packs.add(plan, i, f)
		}
	}
	b.into, b.files, b.indexes = at.Dir, append(b.files, f), append(b.indexes, i)
	return nil
}

func (b *volumeBatch) flush() {
	if len(b.files) == 0 {
		return
	}
	for i, made := range b.session.MakeBatch(b.ctx, b.into, b.files) {
		b.faults[b.indexes[i]] = faultOf(made.Err)
	}
	b.files, b.indexes = b.files[:0], b.indexes[:0]
}

func (c *volumeCursor) alter(at inode.Place, ch *Change) error {
	switch ch.Verb {
	case Remove:
		return c.session.Unlink(c.ctx, at.Dir, at.Name)
	case Link:
		return c.link(at, ch.Target)
	case Update:
		ino, err := c.resolve(ch.Path)
		if err == nil && uint64(ino) != ch.Ino {
			err = errReplaced
		}
		if err != nil {
			return err
		}
		return c.session.Copier().SetMeta(c.ctx, ino, ch.Mode, ch.meta())
	}
	return syscall.EINVAL
}

func (v *Volume) link(at inode.Place, target string) error {
	ino, err := (&volumeCursor{Volume: v}).resolve(target)
	if err != nil {
		return err
	}
	if _, err := v.session.Link(v.ctx, ino, at.Dir, at.Name); !errors.Is(err, syscall.EEXIST) {
		return err
	}
	if err := v.session.Copier().PermitReplace(v.ctx, at); err != nil {
		return err
	}
	temp := inode.Place{Dir: at.Dir, Name: freshName(at.Name)}
	if _, err := v.session.Link(v.ctx, ino, temp.Dir, temp.Name); err != nil {
		return err
	}
	err = v.session.Rename(v.ctx, temp, at, fs.RenameReplace)
	_ = v.session.Unlink(v.ctx, temp.Dir, temp.Name) // it remains only if the rename failed, or was onto the same inode
	return err
}
