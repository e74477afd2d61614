package filedata

import (
	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Stage writes up to MaxIO bytes from the archive, from the start of a block, to those parts of
// their range that are offline. The contents stay the same, and so does the data version.
func Stage(o inode.Op, in *inode.Inode, p []byte, offset uint64) error {
	if in.OfflineBlocks == 0 {
		return nil
	}
	m, err := readMapping(o, in, offset/blockdev.BlockSize, inode.BlocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	var staged metrics.Amount
	staged.Bytes, err = m.write(p, offset, format.Offline)
	if err != nil {
		return err
	}
	if in.OfflineBlocks == 0 {
		staged.Files = 1
	}
	o.Store.Node.Counters().Staged.Add(staged)
	err = o.AddReleasable(in)
	o.Save(in)
	return err
}

// Release takes one step, from a block on, in freeing the blocks of a file that has a copy. Written
// extents become offline, and those that were only reserved become holes. It returns where to
// go on, which is MaxFileBlocks at the end, and how many bytes went offline. The caller stores the inode.
func Release(o inode.Op, in *inode.Inode, start uint64) (next, released uint64, err error) {
	m, err := readMapping(o, in, start, format.MaxFileBlocks)
	if err != nil {
		return start, 0, err
	}
	extents := m.extents()
	for i, e := range extents {
		freeBlocks(o, in, e)
		switch e.State {
		case format.Written:
			released += bytesOf(in, e)
			extents[i] = format.Extent{Start: e.Start, Count: e.Count, State: format.Offline, Copy: in.SourceVersion()}
		case format.Unwritten:
			extents[i].State = hole
		}
	}
	m.replace(extents)
	return m.end, released, nil
}

// MapOffline gives a file the extents for a part of its contents, where it has none.
func MapOffline(o inode.Op, in *inode.Inode, p *format.Part) error {
	m, err := readMapping(o, in, p.Start/blockdev.BlockSize, inode.BlocksTo(p.End))
	if err != nil {
		return err
	}
	extents := make([]format.Extent, len(p.Runs))
	for i, run := range p.Runs {
		extents[i] = format.Extent{Start: run.Offset / blockdev.BlockSize, Count: inode.BlocksTo(run.Length), State: format.Offline, Copy: p.Version}
	}
	m.replace(extents)
	o.Save(in)
	return nil
}

// MapAllOffline gives a file with no extents one that is offline, for its first bytes. The caller stores the inode.
func MapAllOffline(o inode.Op, in *inode.Inode, length uint64) {
	m := mapping{op: o, file: in, end: inode.BlocksTo(length)}
	m.replace([]format.Extent{{Count: m.end, State: format.Offline, Copy: in.SourceVersion()}})
}

// bytesOf returns how much of a file's size lies in an extent.
func bytesOf(in *inode.Inode, e format.Extent) uint64 {
	return min(e.End()*blockdev.BlockSize, in.Size) - min(e.Start*blockdev.BlockSize, in.Size)
}

// LoadForUpdate locks one version of a file for a change that users do not see, and finishes what is pending on it.
func LoadForUpdate(o inode.Op, ino format.Ino, version format.DataVersion) (*inode.Inode, error) {
	in, err := o.LoadVersion(ino, version, lock.Write)
	if err != nil {
		return nil, err
	}
	return in, FinishPending(o, in)
}

// LoadForStaging is LoadForUpdate, but also takes a version that only cuts have changed since, and returns how many
// of its first bytes the file still has. A recall would otherwise never end while truncates come faster than a repo answers.
func LoadForStaging(o inode.Op, ino format.Ino, version format.DataVersion) (in *inode.Inode, kept uint64, err error) {
	in, err = o.LoadFile(ino, lock.Write)
	if err != nil {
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
	m, err := readMapping(o, in, *at, format.MaxFileBlocks)
	if err != nil {
		return err
	}
	extents := m.extents()
	for i := range extents {
		if extents[i].State == format.Offline {
			extents[i].Copy = in.DataVersion
		}
	}
	m.replace(extents)
	if m.end == format.MaxFileBlocks {
		return nil
	}
	*at = m.end
	return inode.ErrAgain
}
