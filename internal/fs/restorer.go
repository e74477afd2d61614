package fs

import (
	"cmp"
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Restorer is the calls of a Session that package restore needs beyond the ordinary ones.
// That package decides which earlier contents the caller may have.
type Restorer struct{ session Session }

// Restorer returns the calls for giving back an earlier tree.
func (s Session) Restorer() Restorer { return Restorer{s} }

// Source returns for whom the session runs, and the inodes whose history it may ask about.
func (r Restorer) Source() (inode.Actor, *inode.Store, error) {
	return r.session.actor, r.session.store, r.session.actor.Check()
}

// A PastFile is a regular file to be made of contents that have a copy.
type PastFile struct {
	Contents history.Contents
	Size     uint64
	Mode     uint32
	Meta     *Meta
	// Vacate, if set, is called to free the name once the file is ready for it.
	Vacate func() error
	// FromTrash takes the contents out of the trash's listing.
	FromTrash bool
}

// MakeFile makes an offline file that shares the objects of earlier contents. It appears whole or not at all.
func (r Restorer) MakeFile(ctx context.Context, at inode.Place, p PastFile) (a inode.Attr, err error) {
	s := r.session
	f, _, err := s.Create(ctx, at.Dir, "", Spec{})
	if err != nil {
		return a, err
	}
	defer func() { err = errors.Join(err, f.Close(context.WithoutCancel(ctx))) }()
	defer s.invalidate(at.Dir)
	// The owner comes before the size, so that the bytes count toward the right quotas.
	if err := s.Copier().SetMeta(ctx, f.ino, p.Mode, p.Meta); err != nil {
		return a, err
	}
	sharing, err := s.files.trash.Share(ctx, p.Contents, p.Size, f.ino)
	if err == nil && p.Vacate != nil {
		err = p.Vacate()
	}
	if err != nil {
		return a, err
	}
	return sharing.Name(ctx, at, p.FromTrash)
}

// CheckRoom returns EDQUOT unless the quotas of a file have room for one more, of so many bytes.
func (r Restorer) CheckRoom(ctx context.Context, ino format.Ino, bytes uint64) error {
	return r.session.store.DoAs(ctx, r.session.actor, node.Adding, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err != nil {
			return err
		}
		return in.Reserve(o, format.Usage{Bytes: int64(bytes), Files: 1})
	})
}

// PermitMove returns the error with which retention, chattr or a namespace would refuse to rename something.
func (r Restorer) PermitMove(ctx context.Context, at inode.Place) error {
	return r.session.store.DoAs(ctx, r.session.actor, node.Reading, func(o inode.Op) error {
		d, err := o.LoadDirectory(at.Dir, lock.Read)
		if err != nil {
			return err
		}
		_, in, err := d.Child(at.Name, lock.Read)
		if err != nil {
			return err
		}
		return cmp.Or(checkMovable(d, r.session.actor.Caller, at.Name, in), in.CheckNotFixed())
	})
}

// ErrOnlyCopy refuses to remove a file whose contents are nowhere else.
var ErrOnlyCopy = errors.New("its contents have no archive copy")

// Discard is Unlink or Rmdir, unless that would destroy contents which the history could not give back.
// The name counts as replaced, so that a restore is not taken for a burst of deletions.
func (r Restorer) Discard(ctx context.Context, at inode.Place, isDir bool) error {
	return r.session.remove(ctx, at, isDir, format.Replaced, func(in *inode.Inode) error {
		if in.Type() == format.Regular && in.Nlink == 1 && !in.IsBlank() && !in.InRepos() {
			return ErrOnlyCopy
		}
		return nil
	})
}
