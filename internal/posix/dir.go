package posix

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Dirent is one name in a directory.
type Dirent = format.Dirent

// A directory is a locked directory.
type directory struct {
	*inode
	op op
}

func checkName(name string) error {
	switch {
	case len(name) > format.MaxName:
		return syscall.ENAMETOOLONG
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// directory locks a directory. One that has been removed holds no names and takes none.
func (o op) directory(ino Ino, m lock.Mode) (directory, error) {
	in, err := o.load(ino, m)
	switch {
	case err != nil:
	case in.Type() != format.Directory:
		err = syscall.ENOTDIR
	case in.Nlink == 0:
		err = syscall.ENOENT
	}
	return directory{in, o}, err
}

func (d directory) nameKey(name string) format.Key {
	return d.op.fs.names.Key(d.ino, format.TypeName, name)
}

// find returns ENOENT if the name is absent.
func (d directory) find(name string) (Dirent, error) {
	if err := checkName(name); err != nil {
		return Dirent{}, err
	}
	value, ok, err := d.op.Get(d.nameKey(name))
	if err != nil {
		return Dirent{}, err
	}
	if !ok {
		return Dirent{}, syscall.ENOENT
	}
	e, err := format.ParseName(value)
	e.Name = name
	return e, err
}

// child finds a name and locks its inode.
func (d directory) child(name string, m lock.Mode) (Dirent, *inode, error) {
	e, err := d.find(name)
	if err != nil {
		return e, nil, err
	}
	in, err := d.op.load(e.Ino, m)
	if errors.Is(err, syscall.ESTALE) {
		err = fmt.Errorf("directory %d names inode %d, which is missing: %w", d.ino, e.Ino, format.ErrMalformed)
	}
	return e, in, err
}

func (d directory) checkAbsent(name string) error {
	switch _, err := d.find(name); {
	case err == nil:
		return syscall.EEXIST
	case errors.Is(err, syscall.ENOENT):
		return nil
	default:
		return err
	}
}

// add and remove need the entry's inode locked too.
func (d directory) add(e Dirent) {
	d.op.Put(d.nameKey(e.Name), e.EncodeName())
	d.op.Put(d.ino.Key(format.TypeEntry, e.Pos, 0), e.EncodeEntry())
	d.op.Put(e.Ino.Key(format.TypeBackref, uint64(d.ino), e.Pos), nil)
	if e.Type == format.Directory {
		d.Nlink++
	}
}

func (d directory) remove(e Dirent) {
	d.op.Delete(d.nameKey(e.Name))
	d.op.Delete(d.ino.Key(format.TypeEntry, e.Pos, 0))
	d.op.Delete(e.Ino.Key(format.TypeBackref, uint64(d.ino), e.Pos))
	if e.Type == format.Directory {
		d.Nlink--
	}
}

func (d directory) changed(now time.Time) error {
	d.Mtime = now
	return d.op.changed(d.inode, now)
}

// Lookup returns the attributes of what a name in a directory refers to.
func (fs *FS) Lookup(ctx context.Context, dir Ino, name string) (a Attr, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		d, err := o.directory(dir, lock.Read)
		if err != nil {
			return err
		}
		_, in, err := d.child(name, lock.Read)
		if err == nil {
			a = o.named(in)
		} else if !errors.Is(err, syscall.ENOENT) {
			return err
		}
		return cmp.Or(o.permit(d.inode, format.ReadMeta), err)
	})
	if err != nil {
		return Attr{}, err
	}
	return a, nil
}

// LookupEntry is Lookup for an entry that ReadDir has just returned, which
// spares the search by name. It gives ENOENT if the entry has changed.
func (fs *FS) LookupEntry(ctx context.Context, dir Ino, e Dirent) (a Attr, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		if _, ok, err := o.Get(e.Ino.Key(format.TypeBackref, uint64(dir), e.Pos)); err != nil {
			return err
		} else if !ok {
			return syscall.ENOENT
		}
		in, err := o.load(e.Ino, lock.Read)
		if err != nil {
			return err
		}
		a = o.named(in)
		return o.permitLook(in)
	})
	if err != nil {
		return Attr{}, err
	}
	return a, nil
}

// firstLink returns the directory and position of one of an inode's names, or ENOENT.
func firstLink(r reader, ino Ino) (dir Ino, pos uint64, err error) {
	err = eachLink(r, ino, func(d Ino, p uint64) (bool, error) {
		dir, pos = d, p
		return false, nil
	})
	if err == nil && dir == 0 {
		err = syscall.ENOENT
	}
	return dir, pos, err
}

func eachLink(r reader, ino Ino, fn func(dir Ino, pos uint64) (bool, error)) error {
	first := ino.Key(format.TypeBackref, 0, 0)
	return r.Scan(first, first.EndOfType(), func(k format.Key, _ []byte) (bool, error) { return fn(Ino(k.A), k.B) })
}

// Parent returns the directory that holds a directory. The root is its own.
func (fs *FS) Parent(ctx context.Context, dir Ino) (parent Ino, err error) {
	if dir == format.RootIno {
		return dir, nil
	}
	err = fs.do(ctx, node.Reading, func(o op) error {
		parent, _, err = firstLink(o.Tx, dir)
		return err
	})
	return parent, err
}

// Readlink returns a symlink's target.
func (fs *FS) Readlink(ctx context.Context, ino Ino) (target string, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.inspect(ino)
		if err != nil {
			return err
		}
		if in.Type() != format.Symlink {
			return syscall.EINVAL
		}
		value, _, err := o.Get(ino.Key(format.TypeSymlink, 0, 0))
		target = string(value)
		return err
	})
	return target, err
}
