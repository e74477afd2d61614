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

// stepItems is how many items one step of a long job removes.
const stepItems = 1024

// Unlink removes a name of anything but a directory.
func (fs *FS) Unlink(ctx context.Context, who Caller, dir Ino, name string) error {
	return fs.remove(ctx, who, dir, name, false)
}

// Rmdir removes an empty directory.
func (fs *FS) Rmdir(ctx context.Context, who Caller, dir Ino, name string) error {
	return fs.remove(ctx, who, dir, name, true)
}

func (fs *FS) remove(ctx context.Context, who Caller, dir Ino, name string, isDir bool) error {
	var unfinished Ino
	err := fs.do(ctx, node.Removing, func(o op) error {
		d, err := o.directory(dir, lock.Write)
		if err != nil {
			return err
		}
		e, in, err := d.child(name, lock.Write)
		if err != nil {
			return err
		}
		if err := d.checkVictim(who, name, in, isDir); err != nil {
			return err
		}
		if err := o.LockNames(in.ino); err != nil {
			return err
		}
		now := time.Now()
		d.remove(e)
		if unfinished, err = d.dropLink(in, e, now); err != nil {
			return err
		}
		return d.changed(now)
	})
	return fs.finishAfter(ctx, unfinished, err)
}

// checkVictim says whether a name may be removed or replaced.
func (d directory) checkVictim(who Caller, name string, in *inode, isDir bool) error {
	if err := d.checkMovable(who, name, in); err != nil {
		return err
	}
	switch actual := in.Type() == format.Directory; {
	case actual && !isDir:
		return syscall.EISDIR
	case !actual && isDir:
		return syscall.ENOTDIR
	case in.Type() == format.Regular && in.Nlink == 1:
		return d.op.permit(in, format.UnlinkData)
	case !actual:
		return nil
	}
	entries, err := d.op.entries(in.ino, 0, 1)
	if len(entries) > 0 {
		return syscall.ENOTEMPTY
	}
	return err
}

// checkMovable says whether a name may leave the directory.
func (d directory) checkMovable(who Caller, name string, in *inode) error {
	if err := d.checkNameFree(name, in); err != nil {
		return err
	}
	if err := mayRemove(who, d.inode, in); err != nil {
		return err
	}
	return d.op.checkLoose(in)
}

// dropLink accounts for a name that has been removed from d. It returns the
// inode if that needs more steps to free.
func (d directory) dropLink(in *inode, gone Dirent, now time.Time) (unfinished Ino, err error) {
	o := d.op
	in.Nlink--
	if in.Nlink > 0 && in.Type() != format.Directory {
		if err := d.endStraddle(in, gone); err != nil {
			return 0, err
		}
		return 0, o.changed(in, now)
	}
	pinned, err := o.Pinned(in.ino)
	if err != nil {
		return 0, err
	}
	wasOrphan := in.Flags&format.FlagTruncating != 0
	in.Nlink, in.Flags, in.Ctime = 0, in.Flags|format.FlagDeleted, now
	if err := o.recordDeletion(in, Place{d.ino, gone.Name}); err != nil {
		return 0, err
	}
	if pinned {
		o.store(in)
	} else if done, err := o.destroy(in); err != nil || done {
		if wasOrphan {
			o.Delete(format.OrphanKey(in.ino))
		}
		return 0, err
	} else {
		unfinished = in.ino
	}
	if !wasOrphan {
		o.Put(format.OrphanKey(in.ino), nil)
	}
	return unfinished, nil
}

// recordDeletion takes an inode with no name out of the indexes, and leaves a record in its place.
func (o op) recordDeletion(in *inode, last Place) error {
	seq, err := o.Seq()
	if err != nil {
		return err
	}
	if err := o.trashDeleted(in, last); err != nil {
		return err
	}
	d := deletionOf(in, last)
	o.Put(format.IndexKey(format.ZoneDeleted, seq, in.ino), d.Encode())
	if d.Type == format.Directory {
		o.Put(format.GraveKey(in.ino), d.Encode())
	}
	return errors.Join(o.reindex(in, format.ZoneMeta, &in.MetaSeq), o.reindex(in, format.ZoneData, &in.DataSeq))
}

// destroy frees one step's worth of an inode that nothing refers to. Its copies
// stay, for the agent to find from the record of the deletion, and with them its xattrs.
func (o op) destroy(in *inode) (done bool, err error) {
	left := stepItems
	first := in.ino.Key(format.TypeSymlink, 0, 0)
	err = o.Scan(first, in.ino.Key(format.TypeExtent, 0, 0).EndOfType(), func(k format.Key, value []byte) (bool, error) {
		if k.Type == format.TypeXattr && in.ArchivedVersion != 0 {
			return true, nil
		}
		if k.Type == format.TypeExtent {
			e, err := format.ParseExtent(k, value)
			if err != nil {
				return false, err
			}
			o.discard(in, e)
		}
		o.Delete(k)
		left--
		return left > 0, nil
	})
	if done = left > 0; done {
		o.erase(in)
	} else {
		in.Flags |= format.FlagDeleted | format.FlagFreeing
		o.store(in)
	}
	return done, err
}

func (fs *FS) finishAfter(ctx context.Context, unfinished Ino, err error) error {
	if err == nil && unfinished != 0 {
		// The name has gone whatever happens now. What is left, the sweep will find.
		fs.warn("free a deleted file", fs.finish(ctx, unfinished))
	}
	return err
}

// finish does what an inode's orphan item stands for, if it can be done now.
func (fs *FS) finish(ctx context.Context, ino Ino) error {
	return fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.load(ino, lock.Write)
		if errors.Is(err, syscall.ESTALE) {
			return nil
		} else if err != nil {
			return err
		}
		if err := o.continueTruncate(in); err != nil || in.Nlink > 0 {
			return err
		}
		if pinned, err := o.Pinned(ino); err != nil || pinned {
			return err
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		if done, err := o.destroy(in); err != nil {
			return err
		} else if !done {
			return errAgain
		}
		o.Delete(format.OrphanKey(ino))
		return nil
	})
}
