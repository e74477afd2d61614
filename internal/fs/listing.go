package fs

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Listing is one pass over a directory. New names get ever higher positions, so a
// reader that renames or copies each entry would never reach the end. A Listing leaves
// out what this node adds after its first page, and all but a batch of what others add.
// The zero Listing has not begun.
type Listing struct {
	begun     bool
	watermark node.Watermark
}

// List is ReadDir for one pass.
func (s Session) List(ctx context.Context, l *Listing, dir format.Ino, after uint64, limit int) (entries []format.Dirent, err error) {
	err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		d, err := perm.LoadDirectory(o, dir, lock.Read, inode.MayRead|inode.MayExecute)
		if err == nil {
			err = o.Permit(d.Inode, format.ReadMeta)
		}
		if err != nil {
			return err
		}
		if !l.begun {
			*l = Listing{begun: true, watermark: o.Watermark()}
		}
		entries, err = o.EntriesWithin(l.watermark, dir, after, max(limit, 1))
		return err
	})
	return entries, err
}

// ReadDir returns up to limit entries, in order of position, from the first
// after the given one. A name keeps its position for as long as it exists.
func (s Session) ReadDir(ctx context.Context, dir format.Ino, after uint64, limit int) ([]format.Dirent, error) {
	return s.List(ctx, &Listing{begun: true}, dir, after, limit)
}

// Preload is ReadDir, but also brings the entries' inodes into the node's cache.
func (s Session) Preload(ctx context.Context, dir format.Ino, after uint64, limit int) ([]format.Dirent, error) {
	entries, err := s.ReadDir(ctx, dir, after, limit)
	for i := 0; err == nil && i < len(entries); i++ {
		err = s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
			_, _, err := o.Get(inode.Key(entries[i].Ino))
			o.MayCacheNames(entries[i].Ino)
			return err
		})
	}
	return entries, err
}
