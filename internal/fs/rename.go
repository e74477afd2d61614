package fs

import (
	"cmp"
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// RenameMode says what a rename does about a name that exists.
type RenameMode uint8

// The modes of renameat2(2).
const (
	RenameReplace RenameMode = iota
	RenameNoReplace
	RenameExchange

	// RenameWhiteout may be added to either of the first two. It leaves a whiteout under the old name.
	RenameWhiteout RenameMode = 1 << 2
)

// A renameEnd is the old or the new name of a rename.
type renameEnd struct {
	dir   inode.Directory
	entry format.Dirent
	inode *inode.Inode // nil if the name is absent
	// whiteout, if set, takes the name that the source leaves.
	whiteout *inode.Inode
}

// Rename moves a name.
func (s Session) Rename(ctx context.Context, from, to inode.Place, mode RenameMode) error {
	pos, err := s.number(false)
	if err != nil {
		return err
	}
	var whiteout uint64
	if mode&RenameWhiteout != 0 {
		mode &^= RenameWhiteout
		if mode == RenameExchange {
			return syscall.EINVAL
		}
		whiteout, err = s.number(false)
		if err != nil {
			return err
		}
	}
	var moved, displaced, unfinished format.Ino
	err = s.store.DoAs(ctx, s.actor, node.Adding, func(o inode.Op) error {
		src, dst, err := loadEnds(o, from, to)
		if err == nil {
			err = checkRename(o, src, dst, mode)
		}
		if err != nil {
			return err
		}
		switch {
		case dst.inode != nil && mode == RenameNoReplace:
			return syscall.EEXIST
		case dst.inode == nil && mode == RenameExchange:
			return syscall.ENOENT
		case dst.inode == nil:
			dst.entry = format.Dirent{Name: to.Name, Pos: pos}
		case dst.inode.Ino == src.inode.Ino:
			return nil
		}
		if err := prepareRename(o, s.actor.Caller, src, dst, mode); err != nil {
			return err
		}
		if whiteout != 0 {
			src.whiteout, err = newWhiteout(src.dir, s.actor.Caller, format.Ino(whiteout))
			if err != nil {
				return err
			}
		}
		moved, displaced = src.entry.Ino, dst.entry.Ino
		unfinished, err = move(o, src, dst, mode)
		return err
	})
	err = s.files.finishAfter(ctx, unfinished, err)
	s.invalidate(from.Dir, to.Dir)
	s.invalidateNames(moved, displaced)
	return err
}

func loadEnds(o inode.Op, from, to inode.Place) (src, dst renameEnd, err error) {
	src.dir, err = o.LoadDirectory(from.Dir, lock.Write)
	if err != nil {
		return src, dst, err
	}
	dst.dir = src.dir
	if to.Dir != from.Dir {
		dst.dir, err = o.LoadDirectory(to.Dir, lock.Write)
		if err != nil {
			return src, dst, err
		}
	}
	src.entry, src.inode, err = src.dir.Child(from.Name, lock.Write)
	if err != nil {
		return src, dst, err
	}
	dst.entry, dst.inode, err = dst.dir.Child(to.Name, lock.Write)
	if errors.Is(err, syscall.ENOENT) {
		err = nil
	}
	return src, dst, err
}

// prepareRename makes the checks, and only then disturbs other nodes' caches of the names.
func prepareRename(o inode.Op, who inode.Caller, src, dst renameEnd, mode RenameMode) error {
	if err := checkLoop(o, src, dst, syscall.EINVAL); err != nil {
		return err
	}
	if err := checkMovable(src.dir, who, src.entry.Name, src.inode); err != nil {
		return err
	}
	if err := src.inode.CheckNotFixed(); err != nil {
		return err
	}
	if err := dst.dir.CheckProtection(format.WriteMeta | inode.OnlyAdding); err != nil {
		return err
	}
	ns, err := o.SameNamespace(src.dir.Inode, dst.dir.Inode)
	if err == nil && dst.inode != nil {
		err = checkDisplaced(o, who, src, dst, mode)
	}
	if err != nil {
		return err
	}
	// What moves might otherwise slip past the tagging of a new namespace.
	if err := o.Tag(src.inode, ns); err != nil {
		return err
	}
	if mode == RenameExchange {
		if err := o.Tag(dst.inode, ns); err != nil {
			return err
		}
	}
	if err := o.LockNames(src.inode.Ino); err != nil || dst.inode == nil {
		return err
	}
	return o.LockNames(dst.inode.Ino)
}

// checkDisplaced says whether the inode that has the new name may lose it.
func checkDisplaced(o inode.Op, who inode.Caller, src, dst renameEnd, mode RenameMode) error {
	if mode == RenameExchange {
		if err := checkLoop(o, dst, src, syscall.EINVAL); err != nil {
			return err
		}
		return cmp.Or(checkMovable(dst.dir, who, dst.entry.Name, dst.inode), dst.inode.CheckNotFixed())
	}
	if err := checkLoop(o, dst, src, syscall.ENOTEMPTY); err != nil {
		return err
	}
	return checkRemovable(dst.dir, who, dst.entry.Name, dst.inode, src.inode.Type() == format.Directory)
}

// checkLoop refuses if one end's inode is the other end's directory, or above it.
func checkLoop(o inode.Op, moved, into renameEnd, refusal syscall.Errno) error {
	if moved.inode.Type() != format.Directory || moved.dir.Ino == into.dir.Ino {
		return nil
	}
	if err := o.LockRenames(); err != nil {
		return err
	}
	for at := into.dir.Ino; at != format.RootIno && at != moved.dir.Ino; {
		if at == moved.inode.Ino {
			return refusal
		}
		var err error
		at, _, err = inode.FirstLink(o.Tx, at)
		if err != nil {
			return err
		}
	}
	return nil
}

// move keeps the position of a name that it replaces, so that a listing in progress shows the name once.
func move(o inode.Op, src, dst renameEnd, mode RenameMode) (unfinished format.Ino, err error) {
	now := time.Now()
	src.dir.Remove(src.entry, src.inode, format.Renamed)
	switch {
	case mode == RenameExchange:
		dst.dir.Remove(dst.entry, dst.inode, format.Renamed)
		src.dir.Add(format.Dirent{Name: src.entry.Name, Pos: src.entry.Pos, Ino: dst.entry.Ino, Type: dst.entry.Type})
		err = o.SaveChanged(dst.inode, now)
	case dst.inode != nil:
		dst.dir.Remove(dst.entry, dst.inode, format.Replaced)
		unfinished, err = dropLink(dst.dir, dst.inode, dst.entry, now)
	}
	dst.dir.Add(format.Dirent{Name: dst.entry.Name, Pos: dst.entry.Pos, Ino: src.entry.Ino, Type: src.entry.Type})
	if err == nil && src.whiteout != nil {
		err = putWhiteout(src.dir, src.whiteout, src.entry, now)
	}
	if err != nil {
		return 0, err
	}
	return unfinished, errors.Join(o.SaveChanged(src.inode, now), src.dir.SaveChanged(now), dst.dir.SaveChanged(now))
}

// newWhiteout makes the inode by which overlayfs hides a lower name: a character
// device with number 0 and no permissions. It is the caller's, like any new inode.
func newWhiteout(d inode.Directory, who inode.Caller, ino format.Ino) (*inode.Inode, error) {
	in, err := newInode(d, who, ino, Spec{Mode: syscall.S_IFCHR})
	in.Nlink = 1
	return in, err
}

// putWhiteout gives a whiteout the name and position of an entry that has just been
// removed, so that a listing in progress shows the name once. The caller stores the directory.
func putWhiteout(d inode.Directory, in *inode.Inode, vacated format.Dirent, now time.Time) error {
	d.Add(format.Dirent{Name: vacated.Name, Pos: vacated.Pos, Ino: in.Ino, Type: format.FileType(syscall.S_IFCHR)})
	return d.Op.SaveChanged(in, now)
}

// checkRename needs both directories writable, and also a directory that gets another parent.
func checkRename(o inode.Op, src, dst renameEnd, mode RenameMode) error {
	for _, e := range []renameEnd{src, dst} {
		if err := perm.CheckMode(o, e.dir.Inode, inode.MayWrite|inode.MayExecute); err != nil {
			return err
		}
		moves := e.inode == src.inode || mode == RenameExchange && e.inode != nil
		if moves && src.dir.Ino != dst.dir.Ino && e.inode.Type() == format.Directory {
			if err := perm.CheckMode(o, e.inode, inode.MayWrite); err != nil {
				return err
			}
		}
	}
	return nil
}
