package posix

import (
	"context"
	"fmt"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// The kernel holds a file's lock during a truncate, and whoever then renames the
// file holds its directory's. So a truncate must not wait for the archive. A file
// with offline blocks is cut instead: it gets a new version, and a format.Cut that
// says how much of the version with the copy, its base, is still its contents.
//
// An online file is cut too if its blocks may be a part of the staging reserve. It
// must then stay fit to be released, which new contents with no copy would not be.
//
// Nothing but a truncate changes a file with offline blocks, so one base and one
// length are enough. While the cut lasts, the base's copies serve for staging, for
// release and for a recovery. It ends with the first other change of contents,
// which needs the file online, or when the new version has confirmed copies of its own.

// canCut reports whether a truncate can leave the file's bytes to a copy.
func (o op) canCut(in *inode) bool {
	if in.IsCut() {
		return true
	}
	hasCopy := in.InRepos() || in.ReliesOnOutside()
	return in.OfflineBlocks > 0 && hasCopy && o.fs.Catalog().CanCut()
}

// canCutOnline is canCut for a file with no offline blocks. An empty one has no bytes for a cut to keep.
func (o op) canCutOnline(in *inode) bool {
	return in.InRepos() && in.Size > 0 && o.fs.Catalog().CanCut()
}

// readCut returns a file's cut. For a file that has none, that is all of its current version.
func readCut(r reader, in *inode) (format.Cut, error) {
	if !in.IsCut() {
		return format.Cut{Base: in.DataVersion, Length: in.Size}, nil
	}
	value, _, err := r.Get(format.CutKey(in.ino))
	if err != nil {
		return format.Cut{}, err
	}
	cut, err := format.ParseCut(value)
	if err != nil || cut.Base != in.Base() {
		return cut, fmt.Errorf("inode %d has no sound record of its truncation; run scoutctl check: %w", in.ino, format.ErrMalformed)
	}
	return cut, nil
}

// stemsFrom reports whether a file has a version, or has only been cut since.
func (in *inode) stemsFrom(version format.DataVersion) bool {
	return in.SourceVersion() <= version && version <= in.DataVersion
}

// loadKept is loadVersion, but also takes a version that only cuts have changed since, and returns how many
// of its first bytes the file still has. A recall would otherwise never end while truncates come faster than a repo answers.
func (o op) loadKept(ino Ino, version format.DataVersion) (in *inode, kept uint64, err error) {
	if in, err = o.loadFile(ino, lock.Write); err != nil {
		return nil, 0, err
	}
	if !in.stemsFrom(version) {
		return nil, 0, ErrVersionMoved
	}
	if err := o.finishPending(in); err != nil || version == in.DataVersion {
		return in, in.Size, err
	}
	cut, err := readCut(o.Tx, in)
	return in, cut.Length, err
}

// cutContents is contentsChanged for a file that is being cut, and that has just been given another size.
func (o op) cutContents(in *inode, oldSize uint64, now time.Time) error {
	cut, err := readCut(o.Tx, in)
	if err != nil {
		return err
	}
	cut = format.Cut{Base: cut.Base, Length: min(cut.Length, oldSize, in.Size)}
	if err := o.raiseVersion(in, now); err != nil {
		return err
	}
	in.Flags |= format.FlagCut
	o.Put(format.CutKey(in.ino), cut.Encode())
	o.Unmark(in.ino) // a copy stands for this version; see prepareOverwrite
	return o.arrive(in)
}

// endCut stops a file from relying on its base. The caller stores the inode.
func (o op) endCut(in *inode) error {
	if !in.IsCut() {
		return nil
	}
	in.Flags &^= format.FlagCut
	o.Delete(format.CutKey(in.ino))
	return o.depart(in)
}

// nameCurrent takes one step, from a block on, in making a file's offline extents
// name its current version, which has a copy. It returns errAgain unless that was the last.
//
// A release in between may leave an extent that names the base. That only keeps the
// base's copies for longer, since the inode alone says which version is staged.
func (o op) nameCurrent(in *inode, at *uint64) error {
	if in.OfflineBlocks == 0 {
		return nil
	}
	m, err := o.mapping(in, *at, format.MaxFileBlocks)
	if err != nil {
		return err
	}
	pieces := m.pieces()
	for i := range pieces {
		if pieces[i].State == format.Offline {
			pieces[i].Copy = in.DataVersion
		}
	}
	m.replace(pieces)
	if m.end == format.MaxFileBlocks {
		return nil
	}
	*at = m.end
	return errAgain
}

// A Source is where a range of a file can be staged from.
type Source struct {
	// Cut has the file's own version and size, unless the file is cut.
	format.Cut
	// Parts overlap the range. Those of the base come first, and then any that the
	// current version of a cut file has so far.
	Parts []format.Part
	// CutSince is set if the file has been cut since the version that was named. What is left
	// of that can be staged, but is not all of its bytes. Only the base has parts then.
	CutSince bool
}

// Source returns where a range of a file's contents can be staged from.
func (c *Catalog) Source(ctx context.Context, ino Ino, version format.DataVersion, within format.Run) (s Source, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.loadFile(ino, lock.Read)
		if err != nil {
			return err
		}
		if !in.stemsFrom(version) {
			return ErrVersionMoved
		}
		s.CutSince = version != in.DataVersion
		s.Cut, err = readCut(o.Tx, in)
		if err != nil {
			return err
		}
		s.Parts, err = partsWithin(o.Tx, format.Label{Ino: ino, Version: s.Base}, s.Clip(within))
		if err != nil || !in.IsCut() || s.CutSince {
			return err
		}
		own, err := partsWithin(o.Tx, in.label(), s.Clip(within))
		s.Parts = append(s.Parts, own...)
		return err
	})
	return s, err
}

// Cut returns the cut of a file's current contents. For a file that has none, that is all of its version.
func (c *Catalog) Cut(ctx context.Context, ino Ino, version format.DataVersion) (cut format.Cut, err error) {
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.current(ino, version, lock.Read)
		if err == nil {
			cut, err = readCut(o.Tx, in)
		}
		return err
	})
	return cut, err
}

// CanCut reports whether the volume may hold cut files.
func (c *Catalog) CanCut() bool { return c.fs.Features().Has(format.FeatureCuts) }

// label names the file's current contents.
func (in *inode) label() format.Label { return format.Label{Ino: in.ino, Version: in.DataVersion} }

// source names the contents whose copies stand for the current ones.
func (in *inode) source() format.Label { return format.Label{Ino: in.ino, Version: in.SourceVersion()} }
