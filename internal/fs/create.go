package fs

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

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
func (s *Spec) rights() format.Permissions {
	if s.Mode&syscall.S_IFMT == syscall.S_IFREG {
		return format.WriteMeta | format.WriteData | inode.OnlyAdding
	}
	return format.WriteMeta | inode.OnlyAdding
}

// Make makes an inode of any type under a new name.
func (s Session) Make(ctx context.Context, dir format.Ino, name string, spec Spec) (inode.Attr, error) {
	if err := inode.CheckName(name); err != nil {
		return inode.Attr{}, err
	}
	return s.make(ctx, dir, name, spec, false)
}

// Create makes a regular file and opens it. With no name, it lives until it is closed or linked.
func (s Session) Create(ctx context.Context, dir format.Ino, name string, spec Spec) (*File, inode.Attr, error) {
	spec.Mode = spec.Mode&^syscall.S_IFMT | syscall.S_IFREG
	a, err := s.make(ctx, dir, name, spec, true)
	if err != nil {
		return nil, a, err
	}
	return newFile(s.store, &a), a, nil
}

func (s Session) make(ctx context.Context, dir format.Ino, name string, spec Spec, open bool) (a inode.Attr, err error) {
	if err := spec.check(); err != nil {
		return a, err
	}
	number, err := s.number(spec.Mode&syscall.S_IFMT == syscall.S_IFDIR)
	if err != nil {
		return a, err
	}
	err = s.store.DoAs(ctx, s.actor, node.Adding, func(o inode.Op) error {
		d, err := perm.LoadSharedDirectory(o, dir, sharing.Change, inode.MayWrite|inode.MayExecute)
		if err == nil && name != "" {
			err = d.CheckAbsent(name)
		}
		if err == nil {
			err = permitMake(d, &spec)
		}
		if err != nil {
			return err
		}
		in, err := newInode(d, s.actor.Caller, format.Ino(number), spec)
		if err == nil && s.actor.ChecksModes() {
			err = perm.CheckDevice(s.actor.Caller, in)
		}
		if err != nil {
			return err
		}
		if err := linkNew(d, in, name); err != nil {
			return err
		}
		a = o.AttrByName(in)
		if open {
			o.AddOpenRef(in.Ino)
		}
		return nil
	})
	s.invalidate(dir)
	return a, err
}

func newInode(d inode.Directory, who inode.Caller, ino format.Ino, spec Spec) (*inode.Inode, error) {
	in := new(inode.Inode)
	return in, initInode(d, in, who, ino, spec, time.Now())
}

func initInode(d inode.Directory, in *inode.Inode, who inode.Caller, ino format.Ino, spec Spec, now time.Time) error {
	if err := d.Op.LockNew(ino); err != nil {
		return err
	}
	tag, err := d.CurrentTag()
	if err != nil {
		return err
	}
	*in = inode.Inode{Ino: ino, Inode: format.Inode{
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
		d.Op.Put(ino.Key(format.TypeSymlink, 0, 0), []byte(spec.Target))
	}
	return perm.Inherit(d.Op, d.Inode, in, spec.Umask)
}

// linkNew gives a new inode its first name, at the position of its own number.
func linkNew(d inode.Directory, in *inode.Inode, name string) error {
	o, now := d.Op, in.Btime
	if _, err := o.Seq(); err != nil {
		return err
	}
	if name == "" {
		o.Put(format.OrphanKey(in.Ino), nil)
		return o.SaveNewContents(in, now)
	}
	in.Nlink = 1
	if in.Type() == format.Directory {
		in.Nlink = 2
		if d.Nlink >= inode.MaxLinks {
			return syscall.EMLINK
		}
	}
	d.Add(format.Dirent{Name: name, Ino: in.Ino, Type: in.Type(), Pos: uint64(in.Ino)})
	if err := d.SaveChanged(now); err != nil {
		return err
	}
	if in.Type() == format.Regular {
		return o.SaveNewContents(in, now)
	}
	return o.SaveChanged(in, now)
}

// Link gives an inode one more name. Beside a mount, only its owner may.
func (s Session) Link(ctx context.Context, ino, dir format.Ino, name string) (a inode.Attr, err error) {
	pos, err := s.number(false)
	if err != nil {
		return a, err
	}
	err = s.store.DoAs(ctx, s.actor, node.Adding, func(o inode.Op) error {
		d, err := perm.LoadDirectory(o, dir, lock.Write, inode.MayWrite|inode.MayExecute)
		if err == nil {
			err = d.CheckAbsent(name)
		}
		if err == nil {
			err = o.Permit(d.Inode, format.WriteMeta|inode.OnlyAdding)
		}
		if err != nil {
			return err
		}
		in, err := o.Load(ino, lock.Write)
		if err == nil {
			err = perm.CheckOwner(o, in)
		}
		if err != nil {
			return err
		}
		if err := d.Link(in, format.Dirent{Name: name, Ino: ino, Type: in.Type(), Pos: pos}); err != nil {
			return err
		}
		a = o.AttrByName(in)
		return nil
	})
	s.invalidate(dir, ino)
	return a, err
}

// makeDirectoryFor makes a directory that belongs to some user, on behalf of an unrestricted session.
func makeDirectoryFor(ctx context.Context, s Session, uid, gid uint32, at inode.Place, mode uint32) (inode.Attr, error) {
	s.actor.Caller = inode.Caller{UID: uid, GID: gid, Credentials: inode.Trusted{}}
	return s.Make(ctx, at.Dir, at.Name, Spec{Mode: syscall.S_IFDIR | mode})
}

// followPath returns the directories of a namespace's path. It stops at one that is
// missing, or with create makes it, for the owner of the one above.
func (fs *FS) followPath(ctx context.Context, path string, create bool) (way []format.Ino, err error) {
	s, names := fs.Maintenance(), strings.Split(path, "/")
	dir, err := s.Stat(ctx, format.RootIno)
	for err == nil && len(way) < len(names) {
		var next inode.Attr
		next, err = s.Lookup(ctx, dir.Ino, names[len(way)])
		if errors.Is(err, syscall.ENOENT) {
			if !create {
				return way, nil
			}
			next, err = makeDirectoryFor(ctx, s, dir.UID, dir.GID, inode.Place{Dir: dir.Ino, Name: names[len(way)]}, 0o755)
		}
		switch {
		case errors.Is(err, syscall.EEXIST):
			err = nil // another has just made it, so look again
		case err != nil:
		case next.Type() != format.Directory:
			err = fmt.Errorf("%q is a %s, not a directory; move it away, or choose another path", strings.Join(names[:len(way)+1], "/"), next.Type())
		default:
			dir = next
			way = append(way, next.Ino)
		}
	}
	return way, err
}
