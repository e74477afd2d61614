package transfer

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/core"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errReadOnly = fmt.Errorf("%w; use a mount that is not", syscall.EROFS)

func (e *Entry) meta() *core.Meta {
	return &core.Meta{UID: e.UID, GID: e.GID, Atime: e.Atime.time(), Mtime: e.Mtime.time(), Xattrs: e.Xattrs}
}

func (ch *Change) newFile(name string, data []byte) (f core.NewFile, err error) {
	f = core.NewFile{Name: name, Spec: core.Spec{Mode: ch.Mode, Rdev: ch.Rdev, Target: ch.Target}}
	if ch.kind() != core.Directory {
		f.Meta, f.Replace = ch.meta(), true
	}
	if ch.kind() == core.Regular {
		f.Size, f.Runs = ch.Size, ch.Runs
		f.Data, err = bytesOf(data, ch.At, ch.Runs)
	}
	return f, err
}

// A volumeBatch gathers the new files of one directory.
type volumeBatch struct {
	volumeCursor
	faults []Fault

	into    core.Ino
	files   []core.NewFile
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
	if b.Offline && ch.kind() == core.Regular {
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
	for i, made := range b.proxy.MakeBatch(b.into, b.files) {
		b.faults[b.indexes[i]] = faultOf(made.Err)
	}
	b.files, b.indexes = b.files[:0], b.indexes[:0]
}

func (c *volumeCursor) alter(at core.Place, ch *Change) error {
	switch ch.Verb {
	case Remove:
		return c.proxy.Unlink(at)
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
		return c.proxy.SetMeta(ino, ch.Mode, ch.meta())
	}
	return syscall.EINVAL
}

func (v *Volume) link(at core.Place, target string) error {
	ino, err := (&volumeCursor{Volume: v}).resolve(target)
	if err != nil {
		return err
	}
	if err := v.proxy.Link(ino, at); !errors.Is(err, syscall.EEXIST) {
		return err
	}
	if err := v.proxy.PermitReplace(at); err != nil {
		return err
	}
	temp := core.Place{Dir: at.Dir, Name: freshName(at.Name)}
	if err := v.proxy.Link(ino, temp); err != nil {
		return err
	}
	err = v.proxy.Rename(at.Dir, temp.Name, at.Name)
	_ = v.proxy.Unlink(temp) // it remains only if the rename failed, or was onto the same inode
	return err
}
