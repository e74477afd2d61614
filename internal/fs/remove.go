package fs

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/orphan"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Unlink removes a name of anything but a directory.
func (s Session) Unlink(ctx context.Context, dir format.Ino, name string) error {
	return s.remove(ctx, inode.Place{Dir: dir, Name: name}, false, format.Unlinked, nil)
}

// Rmdir removes an empty directory.
func (s Session) Rmdir(ctx context.Context, dir format.Ino, name string) error {
	return s.remove(ctx, inode.Place{Dir: dir, Name: name}, true, format.Unlinked, nil)
}

// remove asks approve, if that is set, under the lock of the inode.
func (s Session) remove(ctx context.Context, at inode.Place, isDir bool, how format.Removal, approve func(*inode.Inode) error) error {
	dir, name := at.Dir, at.Name
	var victim, unfinished format.Ino
	err := s.store.DoAs(ctx, s.actor, node.Removing, func(o inode.Op) error {
		d, err := perm.LoadDirectory(o, dir, lock.Write, inode.MayWrite|inode.MayExecute)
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
		if approve != nil {
			if err := approve(in); err != nil {
				return err
			}
		}
		if err := o.LockNames(in.Ino); err != nil {
			return err
		}
		now := time.Now()
		victim = in.Ino
		d.Remove(e, in, how)
		unfinished, err = dropLink(d, in, e, now)
		if err != nil {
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
		return permitUnlinkData(d.Op, name, in)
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
	if err := perm.CheckSticky(who, d.Inode, in); err != nil {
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
		if err := d.RetagOnLastName(in, gone); err != nil {
			return 0, err
		}
		return 0, o.SaveChanged(in, now)
	}
	// The operation has the inode's write lock, so no node can open the file after this answer.
	open, err := o.IsOpen(in.Ino)
	if err != nil {
		return 0, err
	}
	wasOrphan := in.Flags&format.FlagTruncating != 0
	in.Nlink, in.Flags, in.Ctime = 0, in.Flags|format.FlagDeleted, now
	if err := recordDeletion(o, in, inode.Place{Dir: d.Ino, Name: gone.Name}); err != nil {
		return 0, err
	}
	if open {
		o.Save(in)
	} else {
		done, err := orphan.FreeSome(o, in)
		if err != nil || done {
			if wasOrphan {
				o.Delete(format.OrphanKey(in.Ino))
			}
			return 0, err
		}
		unfinished = in.Ino
	}
	// The item goes in the operation that removes the name, so no commit has the
	// inode with neither. Otherwise a crash would leak its blocks for good.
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
		inode.PutDeletedDir(o, in.Ino, d)
	}
	return errors.Join(o.Reindex(in, format.ZoneMeta, &in.MetaSeq), o.Reindex(in, format.ZoneData, &in.DataSeq))
}

// finishAfter frees the rest of an inode that an operation has left unfinished, if any, and returns that operation's error.
func (fs *FS) finishAfter(ctx context.Context, unfinished format.Ino, err error) error {
	if err == nil && unfinished != 0 {
		// The name has gone whatever happens now. What is left, the sweep will find.
		fs.warn("free a deleted file", orphan.Finish(ctx, fs.store, unfinished))
	}
	return err
}
