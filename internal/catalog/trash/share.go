package trash

import (
	"context"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Sharing gives a new file the objects of earlier contents, in steps. The file has no name and is held open.
// Until it is named, a hidden record of its own in the trash has its parts dropped if this node dies.
type Sharing struct {
	store    *inode.Store
	ino      format.Ino
	contents history.Contents
	size     uint64
	// onlyListed is set if the contents must be in the trash, and not hidden, throughout.
	onlyListed bool

	// last is the part that was shared last.
	last format.Part
	// slot is a whole copy, and mapped is how much of it has extents.
	slot   uint16
	mapped uint64
}

// sharedVersion is that of an empty file, and so the one that gets the parts.
const sharedVersion format.DataVersion = 1

// Share gives an empty file contents that have a copy, and a size. It returns copies.ErrNoCopy if they have expired.
func (c *Table) Share(ctx context.Context, contents history.Contents, size uint64, empty format.Ino) (*Sharing, error) {
	s := &Sharing{store: c.store, ino: empty, contents: contents, size: size}
	return s, s.share(ctx)
}

func (s *Sharing) share(ctx context.Context) error {
	for _, step := range []func(inode.Op, *inode.Inode) error{s.begin, s.shareParts, s.mapExtents} {
		if err := s.do(ctx, step); err != nil {
			return err
		}
	}
	return nil
}

// do repeats a step until it is done. A step changes s only once it has all its locks.
func (s *Sharing) do(ctx context.Context, step func(inode.Op, *inode.Inode) error) error {
	// Creating the empty file took all the rights that are needed.
	return s.store.DoAs(ctx, inode.Actor{Purpose: inode.Maintenance}, node.Adding, func(o inode.Op) error {
		if s.onlyListed {
			if _, _, err := readTrashed(o.Tx, s.contents.Source); err != nil {
				return err
			}
		}
		in, err := o.Load(s.ino, lock.Write)
		if err != nil {
			return err
		}
		return step(o, in)
	})
}

// isCut reports whether the file is only the beginning of its source, or is longer.
func (s *Sharing) isCut() bool {
	return s.contents.Length != s.contents.SourceSize || s.size != s.contents.SourceSize
}

func (s *Sharing) begin(o inode.Op, in *inode.Inode) error {
	in.Size = s.size
	in.Flags |= format.FlagRestored
	if s.isCut() {
		in.DataVersion = sharedVersion + 1
	}
	o.Save(in)
	return o.PutTrash(in.Ino, format.Trashed{Version: sharedVersion, Size: s.contents.SourceSize, Mtime: in.Mtime, Hidden: true})
}

func (s *Sharing) shareParts(o inode.Op, in *inode.Inode) error {
	parts, err := s.nextParts(o)
	if err != nil {
		return err
	}
	for _, p := range parts {
		if err := o.Lock(p.Object.Key(), lock.Write); err != nil {
			return err
		}
	}
	for _, p := range parts {
		p.Version, p.Origin = sharedVersion, p.Label(s.contents.Source.Ino)
		if err := copies.PutPart(o, in.Ino, &p); err != nil {
			return err
		}
	}
	for _, p := range parts {
		s.last = p
		if p.Last {
			s.slot, in.ArchivedVersion = p.Slot, sharedVersion
		}
	}
	if s.isCut() && in.ArchivedVersion != 0 {
		in.Flags |= format.FlagOfflineTruncated
		o.Put(format.TruncationKey(in.Ino), s.cut().Encode())
	}
	o.Save(in)
	if len(parts) == copies.StepParts {
		return inode.ErrAgain
	}
	if in.ArchivedVersion == 0 {
		return copies.ErrNoCopy
	}
	return nil
}

func (s *Sharing) cut() *format.Truncation {
	return &format.Truncation{Base: sharedVersion, Length: s.contents.Length}
}

// nextParts returns a step's worth of the source's parts. Expiry may be dropping them
// between the steps, so each must go on where the one before ended, or begin a copy.
func (s *Sharing) nextParts(o inode.Op) ([]format.Part, error) {
	from := s.contents.Source
	next, end := copies.VersionSpan(from.Ino, from.Version, from.Version)
	if s.last.Version != 0 {
		next = s.last.Key(from.Ino).Next()
	}
	parts, err := copies.PartsBetween(o.Tx, next, end, copies.StepParts)
	before := s.last
	for _, p := range parts {
		if p.Slot != before.Slot {
			before = format.Part{}
		}
		if p.Start != before.End || p.Last && p.End != s.contents.SourceSize {
			return nil, copies.ErrNoCopy
		}
		before = p
	}
	return parts, err
}

func (s *Sharing) mapExtents(o inode.Op, in *inode.Inode) error {
	var part format.Part
	err := copies.PartsFrom(o.Tx, in.Source(), s.slot, s.mapped, func(p format.Part) bool {
		part = p
		return false
	})
	if err != nil || s.contents.Length == 0 {
		return err
	}
	part = s.cut().ClipPart(part)
	if err := filedata.MapOffline(o, in, &part); err != nil {
		return err
	}
	s.mapped = part.End
	if s.mapped < s.contents.Length {
		return inode.ErrAgain
	}
	return nil
}

// Name is the last step. It returns EEXIST if the name is taken. With takeOut, the contents leave the trash's listing.
func (s *Sharing) Name(ctx context.Context, to inode.Place, takeOut bool) (a inode.Attr, err error) {
	from := s.contents.Source
	err = s.do(ctx, func(o inode.Op, in *inode.Inode) error {
		d, err := o.LoadDirectory(to.Dir, lock.Write)
		if err == nil {
			err = d.CheckAbsent(to.Name)
		}
		if err == nil && takeOut {
			err = hide(o, from)
		}
		if err != nil {
			return err
		}
		own, _, err := inode.ReadTrash(o.Tx, in.Ino, sharedVersion)
		if err != nil {
			return err
		}
		if err := d.Link(in, format.Dirent{Name: to.Name, Ino: in.Ino, Type: format.Regular, Pos: uint64(in.Ino)}); err != nil {
			return err
		}
		// The base of a cut file stays in the trash, which keeps it for the history once the file has gone on.
		if !s.isCut() {
			o.DropTrash(in.Ino, own)
		}
		o.MarkVersionSeen(in.Ino) // its version has a copy; see filedata/version.go
		a = o.Attr(in)
		return nil
	})
	return a, err
}

// hide takes contents out of the trash's listing, if they are there. Their parts stay until they expire.
func hide(o inode.Op, contents format.Label) error {
	if err := o.Lock(inode.Key(contents.Ino), lock.Write); err != nil {
		return err
	}
	t, found, err := inode.ReadTrash(o.Tx, contents.Ino, contents.Version)
	if found && err == nil {
		t.Hidden = true
		o.Put(format.TrashKey(contents.Ino, t.Version), t.Encode())
	}
	return err
}
