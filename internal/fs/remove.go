package fs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Unlink removes a name of anything but a directory.
func (s Session) Unlink(ctx context.Context, dir format.Ino, name string) error {
	return s.remove(ctx, dir, name, false)
}

// Rmdir removes an empty directory.
func (s Session) Rmdir(ctx context.Context, dir format.Ino, name string) error {
	return s.remove(ctx, dir, name, true)
}

func (s Session) remove(ctx context.Context, dir format.Ino, name string, isDir bool) error {
	var victim, unfinished format.Ino
	err := s.do(ctx, node.Removing, func(o inode.Op) error {
		d, err := loadDirectory(s, o, dir, lock.Write, inode.MayWrite|inode.MayExecute)
		if err != nil {
			return err
		}
		e, in, err := d.Child(name, lock.Write)
		if err != nil {
			return err
		}
		if err := checkRemovable(d, s.actor.Caller, name, in, isDir); err != nil {
			return err
		}
		if err := o.LockNames(in.Ino); err != nil {
			return err
		}
		now := time.Now()
		victim = in.Ino
		d.Remove(e)
		if unfinished, err = dropLink(d, in, e, now); err != nil {
			return err
		}
		return d.SaveChanged(now)
	})
	err = s.files.finishAfter(ctx, unfinished, err)
	s.invalidate(dir)
	s.invalidateNames(victim)
	return err
}

// checkRemovable says whether a name may be removed or replaced.
func checkRemovable(d inode.Directory, who inode.Caller, name string, in *inode.Inode, isDir bool) error {
	if err := checkMovable(d, who, name, in); err != nil {
		return err
	}
	switch actual := in.Type() == format.Directory; {
	case actual && !isDir:
		return syscall.EISDIR
	case !actual && isDir:
		return syscall.ENOTDIR
	case in.Type() == format.Regular && in.Nlink == 1:
		return d.Op.Permit(in, format.UnlinkData)
	case !actual:
		return nil
	}
	entries, err := d.Op.Entries(in.Ino, 0, 1)
	if len(entries) > 0 {
		return syscall.ENOTEMPTY
	}
	return err
}

// checkMovable says whether a name may leave the directory.
func checkMovable(d inode.Directory, who inode.Caller, name string, in *inode.Inode) error {
	if err := checkNameFree(d, name, in); err != nil {
		return err
	}
	if err := mayRemove(who, d.Inode, in); err != nil {
		return err
	}
	return d.Op.CheckNotOnNamespacePath(in)
}

// dropLink accounts for a name that has been removed from d. It returns the
// inode if that needs more steps to free.
func dropLink(d inode.Directory, in *inode.Inode, gone format.Dirent, now time.Time) (unfinished format.Ino, err error) {
	o := d.Op
	in.Nlink--
	if in.Nlink > 0 && in.Type() != format.Directory {
		if err := d.EndStraddle(in, gone); err != nil {
			return 0, err
		}
		return 0, o.SaveChanged(in, now)
	}
	pinned, err := o.IsOpen(in.Ino)
	if err != nil {
		return 0, err
	}
	wasOrphan := in.Flags&format.FlagTruncating != 0
	in.Nlink, in.Flags, in.Ctime = 0, in.Flags|format.FlagDeleted, now
	if err := recordDeletion(o, in, inode.Place{d.Ino, gone.Name}); err != nil {
		return 0, err
	}
	if pinned {
		o.Save(in)
	} else if done, err := destroy(o, in); err != nil || done {
		if wasOrphan {
			o.Delete(format.OrphanKey(in.Ino))
		}
		return 0, err
	} else {
		unfinished = in.Ino
	}
	if !wasOrphan {
		o.Put(format.OrphanKey(in.Ino), nil)
	}
	return unfinished, nil
}

// recordDeletion takes an inode with no name out of the indexes, and leaves a record in its place.
func recordDeletion(o inode.Op, in *inode.Inode, last inode.Place) error {
	seq, err := o.Seq()
	if err != nil {
		return err
	}
	if err := o.TrashDeleted(in, last); err != nil {
		return err
	}
	d := inode.DeletionOf(in, last)
	o.Put(format.IndexKey(format.ZoneDeleted, seq, in.Ino), d.Encode())
	if d.Type == format.Directory {
		o.Put(format.DeletedDirKey(in.Ino), d.Encode())
	}
	return errors.Join(o.Reindex(in, format.ZoneMeta, &in.MetaSeq), o.Reindex(in, format.ZoneData, &in.DataSeq))
}

// destroy frees one step's worth of an inode that nothing refers to. Its copies
// stay, for the agent to find from the record of the deletion, and with them its xattrs.
func destroy(o inode.Op, in *inode.Inode) (done bool, err error) {
	left := inode.StepItems
	first := in.Ino.Key(format.TypeSymlink, 0, 0)
	err = o.Scan(first, in.Ino.Key(format.TypeExtent, 0, 0).EndOfType(), func(k format.Key, value []byte) (bool, error) {
		if k.Type == format.TypeXattr && in.ArchivedVersion != 0 {
			return true, nil
		}
		if k.Type == format.TypeExtent {
			e, err := format.ParseExtent(k, value)
			if err != nil {
				return false, err
			}
			filedata.Discard(o, in, e)
		}
		o.Delete(k)
		left--
		return left > 0, nil
	})
	if done = left > 0; done {
		o.Erase(in)
	} else {
		in.Flags |= format.FlagDeleted | format.FlagFreeing
		o.Save(in)
	}
	return done, err
}

func (fs *FS) finishAfter(ctx context.Context, unfinished format.Ino, err error) error {
	if err == nil && unfinished != 0 {
		// The name has gone whatever happens now. What is left, the sweep will find.
		fs.warn("free a deleted file", fs.finish(ctx, unfinished))
	}
	return err
}

// finish does what an inode's orphan item stands for, if it can be done now.
func (fs *FS) finish(ctx context.Context, ino format.Ino) error {
	return fs.store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Write)
		if errors.Is(err, syscall.ESTALE) {
			return nil
		} else if err != nil {
			return err
		}
		if err := filedata.ContinueTruncate(o, in); err != nil || in.Nlink > 0 {
			return err
		}
		if pinned, err := o.IsOpen(ino); err != nil || pinned {
			return err
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		if done, err := destroy(o, in); err != nil {
			return err
		} else if !done {
			return inode.ErrAgain
		}
		o.Delete(format.OrphanKey(ino))
		return nil
	})
}
