package posix

import (
	"context"
	"math"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

const maxLinks = math.MaxInt32

// A Spec describes a new inode.
type Spec struct {
	// Mode has the type and permission bits of st_mode. No type means a regular file.
	Mode uint32
	// Umask applies unless the directory has a default ACL.
	Umask  uint32
	Rdev   uint32 // of a device
	Target string // of a symlink
}

func (s *Spec) check() error {
	s.Mode &= syscall.S_IFMT | 0o7777
	if s.Mode&syscall.S_IFMT == 0 {
		s.Mode |= syscall.S_IFREG
	}
	switch t := format.FileType(s.Mode & syscall.S_IFMT); {
	case !t.Valid() || strings.Contains(s.Target, "\x00") || t != format.Symlink && s.Target != "":
		return syscall.EINVAL
	case t == format.Symlink && s.Target == "":
		return syscall.ENOENT
	case len(s.Target) > format.MaxSymlink:
		return syscall.ENAMETOOLONG
	}
	return nil
}

// rights is what making the inode needs of its directory. It asks for WriteData with
// a regular file: without it, the file could only stay empty.
func (s *Spec) rights() format.Rights {
	if s.Mode&syscall.S_IFMT == syscall.S_IFREG {
		return format.WriteMeta | format.WriteData | onlyAdding
	}
	return format.WriteMeta | onlyAdding
}

// Make makes an inode of any type under a new name.
func (fs *FS) Make(ctx context.Context, who Caller, dir Ino, name string, spec Spec) (Attr, error) {
	if err := checkName(name); err != nil {
		return Attr{}, err
	}
	return fs.make(ctx, who, dir, name, spec, false)
}

// Create makes a regular file and opens it. With no name, it lives until it is closed or linked.
func (fs *FS) Create(ctx context.Context, who Caller, dir Ino, name string, spec Spec) (*File, Attr, error) {
	spec.Mode = spec.Mode&^syscall.S_IFMT | syscall.S_IFREG
	a, err := fs.make(ctx, who, dir, name, spec, true)
	if err != nil {
		return nil, a, err
	}
	return fs.newFile(&a), a, nil
}

func (fs *FS) make(ctx context.Context, who Caller, dir Ino, name string, spec Spec, open bool) (a Attr, err error) {
	if err := spec.check(); err != nil {
		return a, err
	}
	number, err := fs.node.Number(spec.Mode&syscall.S_IFMT == syscall.S_IFDIR)
	if err != nil {
		return a, err
	}
	err = fs.do(ctx, node.Adding, func(o op) error {
		d, err := o.directory(dir, lock.Write)
		if err == nil && name != "" {
			err = d.checkAbsent(name)
		}
		if err == nil {
			err = d.permitMake(&spec)
		}
		if err != nil {
			return err
		}
		in, err := d.newInode(who, Ino(number), spec)
		if err != nil {
			return err
		}
		if err := d.place(in, name); err != nil {
			return err
		}
		a = o.named(in)
		if open {
			o.Pin(in.ino)
		}
		return nil
	})
	return a, err
}

func (d directory) newInode(who Caller, ino Ino, spec Spec) (*inode, error) {
	in := new(inode)
	return in, d.initInode(in, who, ino, spec, time.Now())
}

func (d directory) initInode(in *inode, who Caller, ino Ino, spec Spec, now time.Time) error {
	if err := d.op.Fresh(ino); err != nil {
		return err
	}
	tag, err := d.liveTag()
	if err != nil {
		return err
	}
	*in = inode{ino: ino, Inode: format.Inode{
		Mode: spec.Mode, UID: who.UID, GID: who.GID, Rdev: spec.Rdev, Size: uint64(len(spec.Target)),
		Atime: now, Mtime: now, Btime: now, Namespace: tag,
	}}
	if d.Mode&syscall.S_ISGID != 0 {
		in.GID = d.GID
		if in.Type() == format.Directory {
			in.Mode |= syscall.S_ISGID
		}
	}
	if in.Type() == format.Symlink {
		d.op.Put(ino.Key(format.TypeSymlink, 0, 0), []byte(spec.Target))
	}
	return d.op.inherit(d.inode, in, spec.Umask)
}

// place gives a new inode its first name, at the position of its own number.
func (d directory) place(in *inode, name string) error {
	o, now := d.op, in.Btime
	if _, err := o.Seq(); err != nil {
		return err
	}
	if name == "" {
		o.Put(format.OrphanKey(in.ino), nil)
		return o.contentsChanged(in, now)
	}
	in.Nlink = 1
	if in.Type() == format.Directory {
		in.Nlink = 2
		if d.Nlink >= maxLinks {
			return syscall.EMLINK
		}
	}
	d.add(Dirent{Name: name, Ino: in.ino, Type: in.Type(), Pos: uint64(in.ino)})
	if err := d.changed(now); err != nil {
		return err
	}
	if in.Type() == format.Regular {
		return o.contentsChanged(in, now)
	}
	return o.changed(in, now)
}

// Link gives an inode one more name.
func (fs *FS) Link(ctx context.Context, ino, dir Ino, name string) (a Attr, err error) {
	pos, err := fs.node.Number(false)
	if err != nil {
		return a, err
	}
	err = fs.do(ctx, node.Adding, func(o op) error {
		d, err := o.directory(dir, lock.Write)
		if err == nil {
			err = d.checkAbsent(name)
		}
		if err == nil {
			err = o.permit(d.inode, format.WriteMeta|onlyAdding)
		}
		if err != nil {
			return err
		}
		in, err := o.load(ino, lock.Write)
		if err != nil {
			return err
		}
		if err := d.link(in, Dirent{Name: name, Ino: ino, Type: in.Type(), Pos: pos}); err != nil {
			return err
		}
		a = o.named(in)
		return nil
	})
	return a, err
}

func (d directory) link(in *inode, e Dirent) error {
	switch {
	case in.Type() == format.Directory, in.Flags&format.Protection != 0, d.Flags&format.FlagImmutable != 0:
		return syscall.EPERM
	case in.Flags&format.FlagDeleted != 0:
		return syscall.ENOENT
	case in.Nlink >= maxLinks:
		return syscall.EMLINK
	}
	if err := d.admit(in); err != nil {
		return err
	}
	o, now := d.op, time.Now()
	in.Nlink++
	if in.Nlink == 1 {
		if err := o.reindex(in, format.ZoneData, &in.DataSeq); err != nil {
			return err
		}
		if in.Flags&format.FlagTruncating == 0 {
			o.Delete(format.OrphanKey(in.ino))
		}
	}
	d.add(e)
	if err := d.changed(now); err != nil {
		return err
	}
	return o.changed(in, now)
}
