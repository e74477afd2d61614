package copies

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Source is where a range of a file can be staged from.
type Source struct {
	// Cut has the file's own version and size, unless the file is cut.
	format.Truncation
	// Parts overlap the range. Those of the base come first, and then any that the
	// current version of a cut file has so far.
	Parts []format.Part
	// CutSince is set if the file has been cut since the version that was named. What is left
	// of that can be staged, but is not all of its bytes. Only the base has parts then.
	CutSince bool
}

// Source returns where a range of a file's contents can be staged from.
func (c *Table) Source(ctx context.Context, ino format.Ino, version format.DataVersion, within format.Run) (s Source, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err != nil {
			return err
		}
		if !in.DerivesFrom(version) {
			return inode.ErrVersionMoved
		}
		s.CutSince = version != in.DataVersion
		s.Truncation, err = inode.ReadCut(o.Tx, in)
		if err != nil {
			return err
		}
		s.Parts, err = partsWithin(o.Tx, format.Label{Ino: ino, Version: s.Base}, s.Clip(within))
		if err != nil || !in.HasTruncation() || s.CutSince {
			return err
		}
		own, err := partsWithin(o.Tx, in.Label(), s.Clip(within))
		s.Parts = append(s.Parts, own...)
		return err
	})
	return s, err
}

// Cut returns the cut of a file's current contents. For a file that has none, that is all of its version.
func (c *Table) Cut(ctx context.Context, ino format.Ino, version format.DataVersion) (cut format.Truncation, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadVersion(ino, version, lock.Read)
		if err == nil {
			cut, err = inode.ReadCut(o.Tx, in)
		}
		return err
	})
	return cut, err
}
