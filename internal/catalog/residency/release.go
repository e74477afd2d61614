// Package residency releases the blocks of files that have a copy, stages them again, and ranks files by how cool they are.
//
// It goes by the volume's records. Whoever releases a file must first have fresh evidence that its copy can be read.
package residency

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/sys/metrics"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Table moves the blocks of files on and off the device, and ranks the files that can be released.
type Table struct {
	store  *inode.Store
	copies *copies.Table
}

// New returns the table of a volume.
func New(store *inode.Store, copies *copies.Table) *Table {
	return &Table{store, copies}
}

// ErrPinned refuses to release a file that is pinned.
var ErrPinned = errors.New("the file is pinned; run scoutctl unpin first")

var errOnlyOutside = fmt.Errorf("only an outside agent has a copy, so only it can release the file: %w", copies.ErrNoCopy)

// Release frees the blocks of a file whose contents have a copy, and marks them
// offline. Blocks that were only reserved become holes. The blocks are not
// reused before this, and so the record of the copy, has been committed.
// The caller has just confirmed the file's copies in their repos.
func (c *Table) Release(ctx context.Context, file format.Label) error {
	defer c.store.Node.Revoker.Invalidate(file.Ino)
	return c.release(ctx, file.Ino, file.Version, 0)
}

// ReleaseOutside is Release for an outside agent, which vouches that it has a
// durable copy of the version. If the catalogue has one too, that serves readers,
// and the agent's is what a repair or a recovery falls back on.
// The version may also be the base of a cut file, if the agent has vouched for it before.
func (c *Table) ReleaseOutside(ctx context.Context, ino format.Ino, version format.DataVersion) error {
	current, err := c.versionHeldBy(ctx, ino, version)
	if err != nil {
		return err
	}
	if err := c.copies.RequireReadable(ctx, ino, current); err != nil {
		return err
	}
	var at uint64
	wasCut := false
	return c.freeCopied(ctx, ino, current, func(o inode.Op, in *inode.Inode) error {
		o.MarkVersionSeen(ino) // this version has a copy; see filedata/version.go
		switch {
		case current != version && in.Base() != version:
			return inode.ErrVersionMoved
		case in.Retention.Frozen() && !isReleased(in):
			// Nothing can test the agent's word, nor the bytes that it would later stage.
			return fmt.Errorf("only a copy in a repo can stand in for it, since %w", inode.RetainedError{Retention: in.Retention})
		case in.Retention.Frozen():
			return nil
		case in.Flags&format.FlagPinned != 0:
			return nil
		case in.OutsideVersion == version && wasCut:
			err := filedata.RetargetOffline(o, in, &at)
			wasCut = err != nil
			return cmp.Or(err, inode.ErrAgain)
		case in.OutsideVersion == version:
			return nil
		}
		wasCut = in.HasTruncation()
		if err := o.EndCut(in); err != nil {
			return err
		}
		in.OutsideVersion = version
		return cmp.Or(o.SaveChanged(in, in.Ctime), inode.ErrAgain) // indexed, so that the metadata backup has it
	})
}

// versionHeldBy returns a cut file's version if an outside agent has vouched for
// the given one as its base. Otherwise it returns the given one.
func (c *Table) versionHeldBy(ctx context.Context, ino format.Ino, version format.DataVersion) (current format.DataVersion, err error) {
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		current = version
		if err == nil && in.HasTruncation() && in.Base() == version && in.OutsideVersion == version {
			current = in.DataVersion
		}
		return err
	})
	return current, err
}

// release fails with ErrVersionMoved if a ReleasableSeq is named and the file has another. It has then
// been staged or pinned since it was chosen, and to release it would undo what a reader has just waited for.
func (c *Table) release(ctx context.Context, ino format.Ino, version format.DataVersion, releasableSeq format.Seq) error {
	if err := c.copies.RequireReadable(ctx, ino, version); err != nil {
		return err
	}
	return c.freeCopied(ctx, ino, version, func(_ inode.Op, in *inode.Inode) error { return requireCopy(in, releasableSeq) })
}

// CheckRelease returns the error that Release would, and changes nothing. If that has
// blocks to free, it returns the version whose copies must be confirmed first, and otherwise 0.
func (c *Table) CheckRelease(ctx context.Context, file format.Label) (source format.DataVersion, err error) {
	if err := c.copies.RequireReadable(ctx, file.Ino, file.Version); err != nil {
		return 0, err
	}
	err = c.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadVersion(file.Ino, file.Version, lock.Read)
		if err != nil {
			return err
		}
		if err := cmp.Or(requireCopy(in, 0), requireNotKeptOnline(o, in)); err != nil || isReleased(in) {
			return err
		}
		source = in.SourceVersion()
		return nil
	})
	return source, err
}

// requireCopy refuses to release a file unless the catalogue has its current contents.
func requireCopy(in *inode.Inode, releasableSeq format.Seq) error {
	switch {
	case in.ReliesOnOutside() && in.OfflineBlocks > 0 && in.OnlineBlocks == 0:
		return nil
	case in.ReliesOnOutside():
		return errOnlyOutside // it may since have been told to drop its copies
	case !in.InRepos():
		return copies.ErrNoCopy
	case releasableSeq != 0 && in.ReleasableSeq != releasableSeq:
		return inode.ErrVersionMoved
	}
	return nil
}

// requireNotKeptOnline refuses to release a file that a pin or a mapping keeps online.
func requireNotKeptOnline(o inode.Op, in *inode.Inode) error {
	switch {
	case in.Flags&format.FlagPinned != 0:
		return ErrPinned
	case !isReleased(in) && o.Node.OpenRefs.Mapped(in.Ino):
		return fmt.Errorf("a program on this node has it mapped for writing: %w", syscall.EBUSY)
	}
	return nil
}

func isReleased(in *inode.Inode) bool { return in.OnlineBlocks == 0 && in.ReleasableSeq == 0 }

// freeCopied marks a file's blocks offline, in steps, for as long as copied finds that safe.
//
// The caller confirmed the copy with no lock held, and the lock is free between steps too. A write
// may come at any of those moments, and freeing its blocks would lose it. So each step tests the
// version, the copy and the pin again, under the write lock with which it frees the blocks.
// A file that is left partly offline, by such a refusal or by a crash, is sound.
//
// Stores to a mapping raise the version only when they are written back. Other nodes do that as
// they give up the lock, so the test sees them. This node gives up nothing, so a file that
// it has mapped for writing is refused: write-back must never find its file offline.
func (c *Table) freeCopied(ctx context.Context, ino format.Ino, version format.DataVersion, copied func(inode.Op, *inode.Inode) error) error {
	var at, freed uint64
	err := c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := filedata.LoadForUpdate(o, ino, version)
		if err == nil {
			err = copied(o, in)
		}
		if err == nil {
			err = requireNotKeptOnline(o, in)
		}
		if err != nil || isReleased(in) {
			return err
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		next, bytes, err := filedata.Release(o, in, at)
		if err != nil {
			return err
		}
		at, freed = next, freed+bytes
		if at < format.MaxFileBlocks {
			o.Save(in)
			return inode.ErrAgain
		}
		err = o.AddReleasable(in)
		o.Save(in)
		return err
	})
	if err == nil && freed > 0 {
		c.store.Node.Counters().Released.Add(metrics.Amount{Files: 1, Bytes: freed})
	}
	return err
}
