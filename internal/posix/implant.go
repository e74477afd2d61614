package posix

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// An Implant is an inode that a recovery puts back, under its old number.
type Implant struct {
	// Record has no names if only the trash is to hold the file.
	format.Record
	// Parts is whole copies. Those of SourceVersion become offline extents. With an
	// OutsideVersion there are none such, and all of the file is offline.
	Parts []format.Part
	Trash []format.Trashed
}

// Disarm takes away the privileges of a program, which were given to other contents.
func (im *Implant) Disarm() {
	im.Mode &^= setIDs
	im.Xattrs = slices.DeleteFunc(im.Xattrs, func(x format.Xattr) bool { return x.Name == capabilityName })
}

// Untouched reports whether a volume holds nothing that a recovery would mix with.
func (c *Catalog) Untouched(ctx context.Context) (untouched bool, err error) {
	err = c.fs.node.Complete(ctx, func(snap node.Snapshot) error {
		keys, err := indexKeys(snap, format.Key{Zone: format.ZoneObject}, format.Key{Zone: format.ZoneInode}.EndOfZone(), 2)
		untouched = slices.Equal(keys, []format.Key{inodeKey(format.RootIno)})
		return err
	})
	return untouched, err
}

// LastSeq returns a sequence number that no change so far exceeds, and every later one will.
func (c *Catalog) LastSeq(ctx context.Context) (last format.Seq, err error) {
	err = c.fs.node.Complete(ctx, func(snap node.Snapshot) error {
		last = snap.LastSeq
		return nil
	})
	return last, err
}

// SkipNumbers keeps the volume from issuing the numbers up to last. It comes before any Implant.
func (c *Catalog) SkipNumbers(last uint64) error { return c.fs.node.SkipNumbers(last) }

// ImplantObject puts an object in the catalogue.
func (c *Catalog) ImplantObject(ctx context.Context, obj format.Object) error {
	return c.fs.do(ctx, node.Adding, func(o op) error {
		for _, k := range []format.Key{format.ItemRepos.Key(), obj.ID.Key()} {
			if err := o.Lock(k, lock.Write); err != nil {
				return err
			}
		}
		if err := o.storeCondition(&obj); err != nil || !obj.Counted() {
			return err
		}
		use, err := o.repoUse(obj.Repo)
		use.Objects, use.Bytes = use.Objects+1, use.Bytes+obj.Size
		o.Put(use.Key(), use.Encode())
		return err
	})
}

// HoldObject keeps an object from garbage collection and repacking.
func (c *Catalog) HoldObject(ctx context.Context, id format.ObjectID) error {
	return c.fs.do(ctx, node.Removing, func(o op) error {
		obj, err := o.object(id, lock.Write)
		obj.Held = true
		if err == nil {
			o.storeObject(&obj)
		}
		return err
	})
}

// Implant stores an inode, in steps that are sound only once all are done, for
// all inodes. Its directories may come later, and count their own links.
func (c *Catalog) Implant(ctx context.Context, im *Implant) error {
	if err := c.Features().Require(im.Features()); err != nil {
		return err
	}
	steps := []func(op) error{im.putInode}
	for links := range slices.Chunk(im.Names, retireStep) {
		steps = append(steps, func(o op) error { return im.putLinks(o, links) })
	}
	for xattrs := range slices.Chunk(im.Xattrs, retireStep) {
		steps = append(steps, func(o op) error { return im.putXattrs(o, xattrs) })
	}
	for i := range im.Parts {
		steps = append(steps, func(o op) error { return im.putPart(o, &im.Parts[i]) })
	}
	for _, t := range im.Trash {
		steps = append(steps, func(o op) error { return o.putTrash(im.Ino, t) })
	}
	for _, step := range steps {
		err := c.fs.do(ctx, node.Adding, func(o op) error {
			if err := o.Lock(inodeKey(im.Ino), lock.Write); err != nil {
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

func (im *Implant) putInode(o op) (err error) {
	in := &inode{ino: im.Ino}
	switch {
	case im.Ino == format.RootIno:
		in, err = o.load(im.Ino, lock.Write)
	case im.Type() != format.Directory: // which may have entries already
		err = o.Fresh(im.Ino)
	}
	if err != nil || len(im.Names) == 0 {
		return err
	}
	in.Inode = format.Inode{
		Mode: im.Mode, UID: im.UID, GID: im.GID, Nlink: im.Nlink, Rdev: im.Rdev, Size: im.Size,
		Flags: im.Flags & (format.FlagXattrs | format.FlagRestored | format.FlagPinned | format.FlagCut | format.Protection), MetaSeq: in.MetaSeq,
		Ctime: im.Ctime, Mtime: im.Mtime, Atime: im.Atime, Btime: im.Btime, DataVersion: im.DataVersion, ArchivedVersion: im.ArchivedVersion,
		OutsideVersion: im.OutsideVersion,
	}
	switch in.Type() {
	case format.Symlink:
		o.Put(in.ino.Key(format.TypeSymlink, 0, 0), []byte(im.Target))
	case format.Regular:
		if in.IsCut() {
			o.Put(format.CutKey(in.ino), im.Cut.Encode())
		}
		if in.ReliesOnOutside() && in.Size > 0 { // where its holes were is not known, and the agent gives zeros for them
			all := mapping{op: o, in: in, end: blocksTo(im.stored())}
			all.replace([]format.Extent{{Count: all.end, State: format.Offline, Copy: in.SourceVersion()}})
		}
		if err := o.reindex(in, format.ZoneData, &in.DataSeq); err != nil {
			return err
		}
	}
	return o.changed(in, in.Ctime)
}

func (im *Implant) putLinks(o op, links []format.Link) error {
	for _, l := range links {
		if im.Ino == format.RootIno {
			break
		}
		if err := o.Lock(inodeKey(l.Dir), lock.Write); err != nil {
			return err
		}
		directory{&inode{ino: l.Dir}, o}.add(Dirent{Name: l.Name, Ino: im.Ino, Type: im.Type(), Pos: l.Pos})
	}
	return nil
}

func (im *Implant) putXattrs(o op, xattrs []format.Xattr) error {
	for _, x := range xattrs {
		o.Put(o.xattrKey(im.Ino, x.Name), x.Encode())
	}
	return nil
}

func (im *Implant) putPart(o op, p *format.Part) error {
	if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
		return err
	}
	o.putPart(im.Ino, p)
	if len(im.Names) == 0 || p.Version != im.SourceVersion() || p.Slot != 0 || p.Start >= im.stored() {
		return nil
	}
	in, err := o.load(im.Ino, lock.Write)
	if err != nil {
		return err
	}
	kept, cut := *p, format.Cut{Length: im.stored()}
	kept.End, kept.Runs = min(p.End, cut.Length), nil
	for _, r := range p.Runs {
		if r.Offset < cut.Length {
			kept.Runs = append(kept.Runs, cut.Clip(r))
		}
	}
	return o.mapOffline(in, &kept)
}

// stored returns how much of the file's size its copies hold.
func (im *Implant) stored() uint64 {
	if im.IsCut() {
		return im.Cut.Length
	}
	return im.Size
}
