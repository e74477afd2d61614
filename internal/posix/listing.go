package posix

import (
	"context"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Listing is one pass over a directory. New names get ever higher positions, so a
// reader that renames or copies each entry would never reach the end. A Listing leaves
// out what this node adds after its first page, and all but a batch of what others add.
// The zero Listing has not begun.
type Listing struct {
	begun   bool
	horizon node.Horizon
}

// List is ReadDir for one pass.
func (fs *FS) List(ctx context.Context, l *Listing, dir Ino, after uint64, limit int) (entries []Dirent, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		d, err := o.directory(dir, lock.Read)
		if err == nil {
			err = o.permit(d.inode, format.ReadMeta)
		}
		if err != nil {
			return err
		}
		if !l.begun {
			*l = Listing{begun: true, horizon: o.Horizon()}
		}
		entries, err = o.entriesWithin(l.horizon, dir, after, limit)
		return err
	})
	return entries, err
}

// ReadDir returns up to limit entries, in order of position, from the first
// after the given one. A name keeps its position for as long as it exists.
func (fs *FS) ReadDir(ctx context.Context, dir Ino, after uint64, limit int) ([]Dirent, error) {
	return fs.List(ctx, &Listing{begun: true}, dir, after, limit)
}

func (o op) entries(dir Ino, after uint64, limit int) ([]Dirent, error) {
	return o.entriesWithin(node.Horizon{}, dir, after, limit)
}

func (o op) entriesWithin(h node.Horizon, dir Ino, after uint64, limit int) (entries []Dirent, err error) {
	first := dir.Key(format.TypeEntry, after, 1)
	err = o.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
		e, err := format.ParseEntry(k, value)
		if err != nil || h.IsPast(e.Pos) {
			return false, err
		}
		if !h.Skips(e.Pos) {
			entries = append(entries, e)
		}
		return len(entries) < limit, nil
	})
	return entries, err
}
