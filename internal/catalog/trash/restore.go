package trash

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/catalog/history"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ErrNotInTrash means that contents have expired, or have been restored.
var ErrNotInTrash = errors.New("no longer in the trash")

// Restore gives contents in the trash to an empty file that has no name and is held open. The
// file shares their objects, and so is offline. The last step names it, and takes the contents
// out of the trash. It returns EEXIST if the name is taken.
func (c *Table) Restore(ctx context.Context, from format.Label, empty format.Ino, to inode.Place) (inode.Attr, error) {
	s := &Sharing{store: c.store, ino: empty, contents: history.Contents{Source: from}, onlyListed: true}
	if err := s.do(ctx, s.takeAttributes); err != nil {
		return inode.Attr{}, err
	}
	if err := s.share(ctx); err != nil {
		return inode.Attr{}, err
	}
	return s.Name(ctx, to, true)
}

// takeAttributes replaces what the file inherited from its directory with what the trash knows.
func (s *Sharing) takeAttributes(o inode.Op, in *inode.Inode) error {
	from := s.contents.Source
	t, owner, err := readTrashed(o.Tx, from)
	if err != nil {
		return err
	}
	o.DeleteXattr(in, acl.AccessName)
	first := from.Ino.Key(format.TypeXattr, 0, 0)
	err = o.Scan(first, first.EndOfType(), func(_ format.Key, value []byte) (bool, error) {
		x, err := format.ParseXattr(value)
		if t.Name != "" || x.Name != inode.CapabilityName {
			o.PutXattr(in, x.Name, x.Value)
		}
		return true, err
	})
	if err != nil {
		return err
	}
	in.Mode, in.UID, in.GID, in.Mtime = owner.Mode, owner.UID, owner.GID, t.Mtime
	if t.Name == "" {
		in.Mode &^= inode.SetIDs // they were given to other contents
	}
	o.Save(in)
	s.size, s.contents.SourceSize, s.contents.Length = t.Size, t.Size, t.Size
	return nil
}
