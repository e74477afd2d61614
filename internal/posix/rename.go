package posix

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Place is a name in a directory.
type Place struct {
	Dir  Ino
	Name string
}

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

// One end of a rename.
type end struct {
	dir   directory
	entry Dirent
	inode *inode // nil if the name is absent
	// whiteout, if set, takes the name that the source leaves.
	whiteout *inode
}

// Rename moves a name.
func (fs *FS) Rename(ctx context.Context, who Caller, from, to Place, mode RenameMode) error {
	pos, err := fs.node.Number(false)
	if err != nil {
		return err
	}
	var whiteout uint64
	if mode&RenameWhiteout != 0 {
		mode &^= RenameWhiteout
		if mode == RenameExchange {
			return syscall.EINVAL
		}
		if whiteout, err = fs.node.Number(false); err != nil {
			return err
		}
	}
	var unfinished Ino
	err = fs.do(ctx, node.Adding, func(o op) error {
		src, dst, err := o.loadEnds(from, to)
		if err != nil {
			return err
		}
		switch {
		case dst.inode != nil && mode == RenameNoReplace:
			return syscall.EEXIST
		case dst.inode == nil && mode == RenameExchange:
			return syscall.ENOENT
		case dst.inode == nil:
			dst.entry = Dirent{Name: to.Name, Pos: pos}
		case dst.inode.ino == src.inode.ino:
			return nil
		}
		if err := o.prepareRename(who, src, dst, mode); err != nil {
			return err
		}
		if whiteout != 0 {
			src.whiteout, err = src.dir.newWhiteout(who, Ino(whiteout))
			if err != nil {
				return err
			}
		}
		unfinished, err = o.move(src, dst, mode)
		return err
	})
	return fs.finishAfter(ctx, unfinished, err)
}

func (o op) loadEnds(from, to Place) (src, dst end, err error) {
	src.dir, err = o.directory(from.Dir, lock.Write)
	if err != nil {
		return src, dst, err
	}
	dst.dir = src.dir
	if to.Dir != from.Dir {
		dst.dir, err = o.directory(to.Dir, lock.Write)
		if err != nil {
			return src, dst, err
		}
	}
	src.entry, src.inode, err = src.dir.child(from.Name, lock.Write)
	if err != nil {
		return src, dst, err
	}
	dst.entry, dst.inode, err = dst.dir.child(to.Name, lock.Write)
	if errors.Is(err, syscall.ENOENT) {
		err = nil
	}
	return src, dst, err
}

// prepareRename makes the checks, and only then disturbs other nodes' caches of the names.
func (o op) prepareRename(who Caller, src, dst end, mode RenameMode) error {
	if err := o.checkLoop(src, dst, syscall.EINVAL); err != nil {
		return err
	}
	if err := src.dir.checkMovable(who, src.entry.Name, src.inode); err != nil {
		return err
	}
	if err := dst.dir.checkProtection(format.WriteMeta | onlyAdding); err != nil {
		return err
	}
	ns, err := o.sameNamespace(src.dir.inode, dst.dir.inode)
	if err == nil && dst.inode != nil {
		err = o.checkDisplaced(who, src, dst, mode)
	}
	if err != nil {
		return err
	}
	// What moves might otherwise slip past the tagging of a new namespace.
	if err := o.tag(src.inode, ns); err != nil {
		return err
	}
	if mode == RenameExchange {
		if err := o.tag(dst.inode, ns); err != nil {
			return err
		}
	}
	if err := o.LockNames(src.inode.ino); err != nil || dst.inode == nil {
		return err
	}
	return o.LockNames(dst.inode.ino)
}

// checkDisplaced says whether the inode that has the new name may lose it.
func (o op) checkDisplaced(who Caller, src, dst end, mode RenameMode) error {
	if mode == RenameExchange {
		if err := o.checkLoop(dst, src, syscall.EINVAL); err != nil {
			return err
		}
		return dst.dir.checkMovable(who, dst.entry.Name, dst.inode)
	}
	if err := o.checkLoop(dst, src, syscall.ENOTEMPTY); err != nil {
		return err
	}
	return dst.dir.checkVictim(who, dst.entry.Name, dst.inode, src.inode.Type() == format.Directory)
}

// checkLoop refuses if one end's inode is the other end's directory, or above it.
func (o op) checkLoop(moved, into end, refusal syscall.Errno) error {
	if moved.inode.Type() != format.Directory || moved.dir.ino == into.dir.ino {
		return nil
	}
	if err := o.LockRenames(); err != nil {
		return err
	}
	for at := into.dir.ino; at != format.RootIno && at != moved.dir.ino; {
		if at == moved.inode.ino {
			return refusal
		}
		var err error
		if at, _, err = firstLink(o.Tx, at); err != nil {
			return err
		}
	}
	return nil
}

// move keeps the position of a name that it replaces, so that a listing in progress shows the name once.
func (o op) move(src, dst end, mode RenameMode) (unfinished Ino, err error) {
	now := time.Now()
	src.dir.remove(src.entry)
	if dst.inode != nil {
		dst.dir.remove(dst.entry)
	}
	dst.dir.add(Dirent{Name: dst.entry.Name, Pos: dst.entry.Pos, Ino: src.entry.Ino, Type: src.entry.Type})
	switch {
	case mode == RenameExchange:
		src.dir.add(Dirent{Name: src.entry.Name, Pos: src.entry.Pos, Ino: dst.entry.Ino, Type: dst.entry.Type})
		err = o.changed(dst.inode, now)
	case dst.inode != nil:
		unfinished, err = dst.dir.dropLink(dst.inode, dst.entry, now)
	}
	if err == nil && src.whiteout != nil {
		err = src.dir.putWhiteout(src.whiteout, src.entry, now)
	}
	if err != nil {
		return 0, err
	}
	return unfinished, errors.Join(o.changed(src.inode, now), src.dir.changed(now), dst.dir.changed(now))
}
