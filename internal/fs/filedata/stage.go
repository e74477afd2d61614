package filedata

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

func Stage(o inode.Op, in *inode.Inode, p []byte, offset uint64) error {
	if in.OfflineBlocks == 0 {
		return nil
	}
	m, err := Map(o, in, offset/blockdev.BlockSize, inode.BlocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	before := m.Extents()
	pieces, err := m.Allocate(format.Offline)
	if err != nil {
		return err
	}
	var staged metrics.Amount
	for i, e := range pieces {
		for before[0].End() <= e.Start {
			before = before[1:]
		}
		if before[0].State != format.Offline {
			continue
		}
		if err := writePiece(o, e, p, offset); err != nil {
			return err
		}
		pieces[i].State = format.Written
		staged.Bytes += BytesOf(in, e)
	}
	m.Replace(pieces)
	if in.OfflineBlocks == 0 {
		staged.Files = 1
	}
	o.Store.Node.Counters().Staged.Add(staged)
	err = o.AddReleasable(in)
	o.Save(in)
	return err
}

// BytesOf returns how much of a file's size lies in an extent.
func BytesOf(in *inode.Inode, e format.Extent) uint64 {
	return min(e.End()*blockdev.BlockSize, in.Size) - min(e.Start*blockdev.BlockSize, in.Size)
}

// LoadForUpdate locks a file for a change that users do not see.
func LoadForUpdate(o inode.Op, ino format.Ino, version format.DataVersion) (*inode.Inode, error) {
	in, err := o.LoadFile(ino, lock.Write)
	if err != nil {
		return nil, err
	}
	if in.DataVersion != version {
		return nil, inode.ErrVersionMoved
	}
	return in, FinishPending(o, in)
}

// LoadForStaging is LoadSettled, but also takes a version that only cuts have changed since, and returns how many
// of its first bytes the file still has. A recall would otherwise never end while truncates come faster than a repo answers.
func LoadForStaging(o inode.Op, ino format.Ino, version format.DataVersion) (in *inode.Inode, kept uint64, err error) {
	if in, err = o.LoadFile(ino, lock.Write); err != nil {
		return nil, 0, err
	}
	if !in.DerivesFrom(version) {
		return nil, 0, inode.ErrVersionMoved
	}
	if err := FinishPending(o, in); err != nil || version == in.DataVersion {
		return in, in.Size, err
	}
	cut, err := inode.ReadCut(o.Tx, in)
	return in, cut.Length, err
}

// RetargetOffline takes one step, from a block on, in making a file's offline extents
// name its current version, which has a copy. It returns ErrAgain unless that was the last.
//
// A release in between may leave an extent that names the base. That only keeps the
// base's copies for longer, since the inode alone says which version is staged.
func RetargetOffline(o inode.Op, in *inode.Inode, at *uint64) error {
	if in.OfflineBlocks == 0 {
		return nil
	}
	m, err := Map(o, in, *at, format.MaxFileBlocks)
	if err != nil {
		return err
	}
	pieces := m.Extents()
	for i := range pieces {
		if pieces[i].State == format.Offline {
			pieces[i].Copy = in.DataVersion
		}
	}
	m.Replace(pieces)
	if m.End == format.MaxFileBlocks {
		return nil
	}
	*at = m.End
	return inode.ErrAgain
}
