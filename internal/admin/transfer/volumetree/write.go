package volumetree

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errReadOnly = fmt.Errorf("%w; use a mount that is not", syscall.EROFS)

func metaOf(e *tree.Entry) *fs.Meta {
	return &fs.Meta{UID: e.UID, GID: e.GID, Atime: e.Atime.Time(), Mtime: e.Mtime.Time(), Xattrs: e.Xattrs}
}

func newFile(ch *tree.Change, name string, data []byte) (f fs.NewFile, err error) {
	f = fs.NewFile{Name: name, Spec: fs.Spec{Mode: ch.Mode, Rdev: ch.Rdev, Target: ch.Target}}
	if ch.Type() != format.Directory {
		f.Meta, f.Replace = metaOf(&ch.Entry), true
	}
	if ch.Type() == format.Regular {
		f.Size, f.Runs = ch.Size, ch.Runs
		f.Data, err = tree.BytesOf(data, ch.At, ch.Runs)
	}
	return f, err
}

// A batch gathers the new files of one directory.
type batch struct {
	cursor
	errs []error

	into    format.Ino
	files   []fs.NewFile
	indexes []int // of files, in errs
	packs   packs
}

// Apply implements lane.Volume.
func (v *Tree) Apply(changes []tree.Change, data []byte) ([]error, error) {
	if v.opts.isReadOnly() {
		return nil, errReadOnly
	}
	b := batch{cursor: cursor{Tree: v}, errs: make([]error, len(changes))}
	for i := range changes {
		b.errs[i] = b.add(i, &changes[i], data)
	}
	b.flush()
	for _, p := range b.packs {
		v.storePack(p, b.errs)
	}
	return b.errs, nil
}

// add makes change i, or keeps it to be made with others. Those kept for the device are made
// before a change of any other kind, which may depend on them.
func (b *batch) add(i int, ch *tree.Change, data []byte) error {
	at, err := b.seek(ch.Path)
	if err != nil {
		return err
	}
	if ch.Verb != tree.Make || at.Dir != b.into {
		b.flush()
	}
	if ch.Verb != tree.Make {
		return b.applyToExisting(at, ch)
	}
	f, err := newFile(ch, at.Name, data)
	if err != nil {
		return err
	}
	if b.opts.Offline && ch.Type() == format.Regular {
		if plan, err := b.planOffline(at.Dir, &ch.Entry, format.Usage{Files: 1, Bytes: int64(len(f.Data))}); err != nil {
			return err
		} else if plan != nil {
			return b.packs.add(plan, i, f)
		}
	}
	b.into = at.Dir
	b.files = append(b.files, f)
	b.indexes = append(b.indexes, i)
	return nil
}

func (b *batch) flush() {
	if len(b.files) == 0 {
		return
	}
	for i, made := range b.session.MakeBatch(b.ctx, b.into, b.files) {
		b.errs[b.indexes[i]] = made.Err
	}
	b.files, b.indexes = b.files[:0], b.indexes[:0]
}

func (c *cursor) applyToExisting(at inode.Place, ch *tree.Change) error {
	switch ch.Verb {
	case tree.Remove:
		if ch.IsDir() {
			return c.session.Rmdir(c.ctx, at.Dir, at.Name)
		}
		return c.session.Unlink(c.ctx, at.Dir, at.Name)
	case tree.Link:
		return c.link(at, ch.Target)
	case tree.Update:
		ino, err := c.resolve(ch.Path)
		if err == nil && uint64(ino) != ch.Ino {
			err = tree.ErrReplaced
		}
		if err != nil {
			return err
		}
		return c.session.Copier().SetMeta(c.ctx, ino, ch.Mode, metaOf(&ch.Entry))
	}
	return syscall.EINVAL
}

// link gives a file another name. One that is taken is never missing meanwhile.
func (v *Tree) link(at inode.Place, target string) error {
	ino, err := (&cursor{Tree: v}).resolve(target)
	if err != nil {
		return err
	}
	// The lookup has asked only the directory's namespace, and a file with several names may belong to another.
	if _, err := v.session.Stat(v.ctx, ino); err != nil {
		return err
	}
	if _, err := v.session.Link(v.ctx, ino, at.Dir, at.Name); !errors.Is(err, syscall.EEXIST) {
		return err
	}
	return v.session.Copier().Relink(v.ctx, ino, at)
}
