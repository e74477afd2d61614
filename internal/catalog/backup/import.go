package backup

import (
	"context"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An Import is an inode that a recovery puts back, under its old number.
type Import struct {
	// Record has no names if only the trash is to hold the file.
	format.BackupRecord
	// Parts is whole copies. Those of SourceVersion become offline extents. With an
	// OutsideVersion there are none such, and all of the file is offline.
	Parts []format.Part
	Trash []format.Trashed
	// HasHistory says that the inode is just as it was in a volume whose history comes back too.
	// IsNew says that its names were not in that volume.
	HasHistory, IsNew bool
}

// DropPrivileges takes away the privileges of a program, which were given to other contents.
func (im *Import) DropPrivileges() {
	im.Mode &^= inode.SetIDs
	im.Xattrs = slices.DeleteFunc(im.Xattrs, func(x format.Xattr) bool { return x.Name == inode.CapabilityName })
}

// VolumeIsEmpty reports whether a volume holds nothing that a recovery would mix with.
func (c *Table) VolumeIsEmpty(ctx context.Context) (untouched bool, err error) {
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		keys, err := inode.FirstKeys(snap, format.Key{Zone: format.ZoneObject}, format.Key{Zone: format.ZoneInode}.EndOfZone(), 2)
		untouched = slices.Equal(keys, []format.Key{inode.Key(format.RootIno)})
		return err
	})
	return untouched, err
}

// LastSeq returns a sequence number that no change so far exceeds, and every later one will.
func (c *Table) LastSeq(ctx context.Context) (last format.Seq, err error) {
	err = c.store.Node.ReadAfterBarrier(ctx, func(snap node.Snapshot) error {
		last = snap.LastSeq
		return nil
	})
	return last, err
}

// ImportInode stores an inode, in steps that are sound only once all are done, for
// all inodes. Its directories may come later, and count their own links.
func (c *Table) ImportInode(ctx context.Context, im *Import) error {
	if err := c.store.Features().Require(im.Features()); err != nil {
		return err
	}
	steps := []func(inode.Op) error{im.putInode}
	for links := range slices.Chunk(im.Names, copies.StepParts) {
		steps = append(steps, func(o inode.Op) error { return im.putLinks(o, links) })
	}
	for xattrs := range slices.Chunk(im.Xattrs, copies.StepParts) {
		steps = append(steps, func(o inode.Op) error { return im.putXattrs(o, xattrs) })
	}
	for i := range im.Parts {
		steps = append(steps, func(o inode.Op) error { return im.putPart(o, &im.Parts[i]) })
	}
	for _, t := range im.Trash {
		steps = append(steps, func(o inode.Op) error { return o.PutTrash(im.Ino, t) })
	}
	for _, step := range steps {
		err := c.store.Do(ctx, node.Adding, func(o inode.Op) error {
			if err := o.Lock(inode.Key(im.Ino), lock.Write); err != nil {
				return err
			}
			return step(o)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (im *Import) putInode(o inode.Op) (err error) {
	in := &inode.Inode{Ino: im.Ino}
	switch {
	case im.Ino == format.RootIno:
		in, err = o.Load(im.Ino, lock.Write)
	case im.Type() != format.Directory: // which may have entries already
		err = o.LockNew(im.Ino)
	}
	if err != nil || len(im.Names) == 0 {
		return err
	}
	in.Inode = format.Inode{
		Mode: im.Mode, UID: im.UID, GID: im.GID, Nlink: im.Nlink, Rdev: im.Rdev, Size: im.Size,
		Flags: im.Flags & (format.FlagXattrs | format.FlagRestored | format.FlagPinned | format.FlagOfflineTruncated | format.Protection), MetaSeq: in.MetaSeq,
		Ctime: im.Ctime, Mtime: im.Mtime, Atime: im.Atime, Btime: im.Btime, DataVersion: im.DataVersion, ArchivedVersion: im.ArchivedVersion,
		OutsideVersion: im.OutsideVersion,
	}
	in.SetFixity(im.Fixity())
	switch in.Type() {
	case format.Symlink:
		o.Put(in.Ino.Key(format.TypeSymlink, 0, 0), []byte(im.Target))
	case format.Regular:
		if in.HasTruncation() {
			o.Put(format.TruncationKey(in.Ino), im.Truncation.Encode())
		}
		if in.ReliesOnOutside() && in.Size > 0 { // where its holes were is not known, and the agent gives zeros for them
			filedata.MapAllOffline(o, in, im.stored())
		}
	}
	if !im.HasHistory {
		return inode.SaveImported(o, in, 0, 0)
	}
	return inode.SaveImported(o, in, im.MetaSeq, im.DataSeq)
}

func (im *Import) putLinks(o inode.Op, links []format.Link) error {
	for _, l := range links {
		if im.Ino == format.RootIno {
			break
		}
		if err := o.Lock(inode.Key(l.Dir), lock.Write); err != nil {
			return err
		}
		e := format.Dirent{Name: l.Name, Ino: im.Ino, Type: im.Type(), Pos: l.Pos}
		if !o.Store.KeepsHistory() {
			l.Added = format.NameChange{}
		}
		if !im.IsNew {
			inode.Directory{Inode: &inode.Inode{Ino: l.Dir}, Op: o}.AddAsOf(e, l.Added)
			continue
		}
		d, err := o.LoadDirectory(l.Dir, lock.Write)
		if err != nil {
			return err
		}
		d.Add(e)
		if err := d.SaveChanged(time.Now()); err != nil {
			return err
		}
	}
	return nil
}

func (im *Import) putXattrs(o inode.Op, xattrs []format.Xattr) error {
	for _, x := range xattrs {
		o.Put(o.Store.XattrKey(im.Ino, x.Name), x.Encode())
	}
	return nil
}

func (im *Import) putPart(o inode.Op, p *format.Part) error {
	if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
		return err
	}
	if err := copies.PutPart(o, im.Ino, p); err != nil {
		return err
	}
	if len(im.Names) == 0 || p.Version != im.SourceVersion() || p.Slot != 0 || p.Start >= im.stored() {
		return nil
	}
	in, err := o.Load(im.Ino, lock.Write)
	if err != nil {
		return err
	}
	cut := format.Truncation{Length: im.stored()}
	kept := cut.ClipPart(*p)
	return filedata.MapOffline(o, in, &kept)
}

// stored returns how much of the file's size its copies hold.
func (im *Import) stored() uint64 {
	if im.HasTruncation() {
		return im.Truncation.Length
	}
	return im.Size
}
