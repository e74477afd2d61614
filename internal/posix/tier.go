package posix

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var (
	// ErrVersionMoved means that a file's contents are no longer the version named.
	ErrVersionMoved = errors.New("the file has changed")
	// ErrNoCopy means that a file's current contents are not in the archive.
	ErrNoCopy = errors.New("no archive copy of the current contents; run scoutctl archive first")
	// ErrOffline means that a range cannot be read without staging it.
	ErrOffline = errors.New("the range is offline")

	errOnlyOutside = fmt.Errorf("only an outside agent has a copy, so only it can release the file: %w", ErrNoCopy)
)

// loadVersion locks a file for a change that users do not see.
func (o op) loadVersion(ino Ino, version format.DataVersion) (*inode, error) {
	in, err := o.loadFile(ino, lock.Write)
	if err != nil {
		return nil, err
	}
	if in.DataVersion != version {
		return nil, ErrVersionMoved
	}
	return in, o.finishPending(in)
}

// Release frees the blocks of a file whose contents have a copy, and marks them
// offline. Blocks that were only reserved become holes. The blocks are not
// reused before this, and so the record of the copy, has been committed.
func (fs *FS) Release(ctx context.Context, ino Ino, version format.DataVersion) error {
	defer fs.node.Outdate(ino)
	return fs.release(ctx, ino, version, 0)
}

// ReleaseOutside is Release for an outside agent, which vouches that it has a
// durable copy of the version. If the catalogue has one too, that serves readers,
// and the agent's is what a repair or a recovery falls back on.
// The version may also be the base of a cut file, if the agent has vouched for it before.
func (fs *FS) ReleaseOutside(ctx context.Context, ino Ino, version format.DataVersion) error {
	current, err := fs.versionHeldBy(ctx, ino, version)
	if err != nil {
		return err
	}
	if err := fs.Catalog().RequireReadable(ctx, ino, current); err != nil {
		return err
	}
	var at uint64
	wasCut := false
	return fs.freeCopied(ctx, ino, current, func(o op, in *inode) error {
		o.Unmark(ino) // this version has a copy; see prepareOverwrite
		switch {
		case current != version && in.Base() != version:
			return ErrVersionMoved
		case in.Flags&format.FlagPinned != 0:
			return nil
		case in.OutsideVersion == version && wasCut:
			err := o.nameCurrent(in, &at)
			wasCut = err != nil
			return cmp.Or(err, errAgain)
		case in.OutsideVersion == version:
			return nil
		}
		wasCut = in.IsCut()
		if err := o.endCut(in); err != nil {
			return err
		}
		in.OutsideVersion = version
		return cmp.Or(o.changed(in, in.Ctime), errAgain) // indexed, so that the stored namespace has it
	})
}

// versionHeldBy returns a cut file's version if an outside agent has vouched for
// the given one as its base. Otherwise it returns the given one.
func (fs *FS) versionHeldBy(ctx context.Context, ino Ino, version format.DataVersion) (current format.DataVersion, err error) {
	err = fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.loadFile(ino, lock.Read)
		current = version
		if err == nil && in.IsCut() && in.Base() == version && in.OutsideVersion == version {
			current = in.DataVersion
		}
		return err
	})
	return current, err
}

// release fails with ErrVersionMoved unless the file's last arrival is the one named, if any is.
func (fs *FS) release(ctx context.Context, ino Ino, version format.DataVersion, arrived format.Seq) error {
	if err := fs.Catalog().RequireReadable(ctx, ino, version); err != nil {
		return err
	}
	return fs.freeCopied(ctx, ino, version, func(_ op, in *inode) error { return requireCopy(in, arrived) })
}

// Release is FS.Release, for a caller that has just confirmed the file's copies in their repos.
func (c *Catalog) Release(ctx context.Context, file format.Label) error {
	return c.fs.Release(ctx, file.Ino, file.Version)
}

// CheckRelease returns the error that Release would, and changes nothing. If that has
// blocks to free, it returns the version whose copies must be confirmed first, and otherwise 0.
func (c *Catalog) CheckRelease(ctx context.Context, file format.Label) (source format.DataVersion, err error) {
	if err := c.RequireReadable(ctx, file.Ino, file.Version); err != nil {
		return 0, err
	}
	err = c.fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.current(file.Ino, file.Version, lock.Read)
		if err != nil {
			return err
		}
		if err := cmp.Or(requireCopy(in, 0), o.requireUnheld(in)); err != nil || isReleased(in) {
			return err
		}
		source = in.SourceVersion()
		return nil
	})
	return source, err
}

// requireCopy refuses to release a file unless the catalogue has its current contents.
func requireCopy(in *inode, arrived format.Seq) error {
	switch {
	case in.ReliesOnOutside() && in.OfflineBlocks > 0 && in.OnlineBlocks == 0:
		return nil
	case in.ReliesOnOutside():
		return errOnlyOutside // it may since have been told to drop its copies
	case !in.InRepos():
		return ErrNoCopy
	case arrived != 0 && in.Arrived != arrived:
		return ErrVersionMoved
	}
	return nil
}

// requireUnheld refuses to release a file that a pin or a mapping keeps online.
func (o op) requireUnheld(in *inode) error {
	switch {
	case in.Flags&format.FlagPinned != 0:
		return ErrPinned
	case !isReleased(in) && o.Mapped(in.ino):
		return fmt.Errorf("a program on this node has it mapped for writing: %w", syscall.EBUSY)
	}
	return nil
}

func isReleased(in *inode) bool { return in.OnlineBlocks == 0 && in.Arrived == 0 }

// freeCopied marks a file's blocks offline, in steps, for as long as copied finds that safe.
func (fs *FS) freeCopied(ctx context.Context, ino Ino, version format.DataVersion, copied func(op, *inode) error) error {
	var at, freed uint64
	err := fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.loadVersion(ino, version)
		if err == nil {
			err = copied(o, in)
		}
		if err == nil {
			err = o.requireUnheld(in)
		}
		if err != nil || isReleased(in) {
			return err
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		m, err := o.mapping(in, at, format.MaxFileBlocks)
		if err != nil {
			return err
		}
		pieces := m.pieces()
		for i, e := range pieces {
			o.free(in, e)
			switch e.State {
			case format.Written:
				freed += bytesOf(in, e)
				pieces[i] = format.Extent{Start: e.Start, Count: e.Count, State: format.Offline, Copy: in.SourceVersion()}
			case format.Unwritten:
				pieces[i].State = hole
			}
		}
		m.replace(pieces)
		if at = m.end; at < format.MaxFileBlocks {
			o.store(in)
			return errAgain
		}
		err = o.arrive(in)
		o.store(in)
		return err
	})
	if err == nil && freed > 0 {
		fs.node.Counters().Released.Add(metrics.Amount{Files: 1, Bytes: freed})
	}
	return err
}

// bytesOf returns how much of a file's size lies in an extent.
func bytesOf(in *inode, e format.Extent) uint64 {
	return min(e.End()*blockSize, in.Size) - min(e.Start*blockSize, in.Size)
}

// Stage brings a range online with bytes from the archive. The range starts on
// a block, and ends on one or at the end of the file. Parts of it that are not
// offline are left alone. The version may have been cut since the bytes were fetched.
func (fs *FS) Stage(ctx context.Context, ino Ino, version format.DataVersion, p []byte, offset uint64) error {
	end := offset + uint64(len(p))
	for ; len(p) > 0; p, offset = p[min(len(p), MaxIO):], offset+MaxIO {
		err := fs.do(ctx, node.Staging, func(o op) error {
			in, kept, err := o.loadKept(ino, version)
			if err != nil {
				return err
			}
			isPastEnd := end > in.Size && version == in.DataVersion
			if offset%blockSize != 0 || end%blockSize != 0 && end < kept || offset > end || isPastEnd {
				return fmt.Errorf("stage bytes %d to %d of a file of %d: %w", offset, end, in.Size, syscall.EINVAL)
			}
			if offset >= kept {
				return nil
			}
			return o.stage(in, p[:min(uint64(len(p)), MaxIO, kept-offset)], offset)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (o op) stage(in *inode, p []byte, offset uint64) error {
	if in.OfflineBlocks == 0 {
		return nil
	}
	m, err := o.mapping(in, offset/blockSize, blocksTo(offset+uint64(len(p))))
	if err != nil {
		return err
	}
	before := m.pieces()
	pieces, err := m.allocate(format.Offline)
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
		if err := o.writePiece(e, p, offset); err != nil {
			return err
		}
		pieces[i].State = format.Written
		staged.Bytes += bytesOf(in, e)
	}
	m.replace(pieces)
	if in.OfflineBlocks == 0 {
		staged.Files = 1
	}
	o.fs.node.Counters().Staged.Add(staged)
	err = o.arrive(in)
	o.store(in)
	return err
}

// AwaitOnline returns once all of a file has been staged.
func (fs *FS) AwaitOnline(ctx context.Context, ino Ino) error {
	return fs.do(ctx, node.Reading, func(o op) error {
		in, err := o.loadFile(ino, lock.Read)
		if err == nil && in.OfflineBlocks > 0 && in.Size > 0 {
			return offline{ino, 0, in.Size, ToKeep}
		}
		return err
	})
}
