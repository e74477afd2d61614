package inode

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A directory counts its entries that are retained or held files, or directories with a count of their own.
// So a rename learns from the inode that it has loaded anyway whether anything below it must stay.
// A count changes only with a file's retention, since what is counted can be neither moved nor removed.

// maxFolders bounds the directories that have a name of one file, since one operation locks them all.
const maxFolders = 4096

// ErrTooManyFolders refuses to retain or hold a file with hard links in too many directories.
var ErrTooManyFolders = fmt.Errorf("the file has names in more than %d directories; remove some: %w", maxFolders, syscall.EMLINK)

// carryRetention comes before an inode is stored. It undoes any change that did not come from
// SaveRetention, such as one that puts back an earlier state of the inode. New contents have no past retention.
func (in *Inode) carryRetention() {
	in.Retention = in.Stored.Retention
	if in.DataVersion != in.Stored.DataVersion && !in.Retention.Fixed() {
		in.Retention = format.Retention{}
	}
}

// SaveRetention gives a write-locked regular file another Retention, and keeps the counts of the directories
// above it. It leaves the file's times alone. Package retention decides which changes are allowed.
func SaveRetention(o Op, in *Inode, next format.Retention) error {
	if err := o.Store.Features().Require(format.FeatureRetention); err != nil {
		return err
	}
	counts := folderCounts{op: o, dirs: map[format.Ino]*Inode{}, fixed: next.Frozen()}
	if next.Frozen() != in.Retention.Frozen() {
		if err := counts.countNames(in.Ino); err != nil {
			return err
		}
	}
	// It is indexed so that the metadata backup has it. A recovery works the counts out again.
	if err := o.Reindex(in, format.ZoneMeta, &in.MetaSeq); err != nil {
		return err
	}
	in.Retention = next
	save(o, in)
	for _, dir := range counts.dirs {
		save(o, dir)
	}
	o.MarkVersionSeen(in.Ino) // so that an overwrite must raise the version first; see filedata/version.go
	return nil
}

// folderCounts is the directories whose counts change with one file. An operation does not see its own writes.
type folderCounts struct {
	op   Op
	dirs map[format.Ino]*Inode
	// fixed says that the counts rise.
	fixed bool
}

func (c *folderCounts) countNames(ino format.Ino) error {
	names := map[format.Ino]uint64{}
	err := EachLink(c.op.Tx, ino, func(dir format.Ino, _ uint64) (bool, error) {
		names[dir]++
		if c.fixed && len(names) > maxFolders {
			return false, ErrTooManyFolders
		}
		return true, nil
	})
	if err != nil {
		return err
	}
	for _, dir := range slices.Sorted(maps.Keys(names)) {
		if err := c.count(dir, names[dir]); err != nil {
			return err
		}
	}
	return nil
}

// count changes a directory's count, and goes up for as long as that changes whether a directory is fixed.
// It reads each one's parent under its write lock, which a rename of it needs too.
func (c *folderCounts) count(ino format.Ino, entries uint64) (err error) {
	for {
		dir := c.dirs[ino]
		if dir == nil {
			dir, err = c.op.Load(ino, lock.Write)
			if err != nil {
				return err
			}
			c.dirs[ino] = dir
		}
		was := dir.Retention.Fixed()
		if c.fixed {
			dir.Retention.Entries += entries
		} else {
			dir.Retention.Entries -= min(entries, dir.Retention.Entries)
		}
		if dir.Retention.Fixed() == was || ino == format.RootIno {
			return nil
		}
		entries = 1
		ino, _, err = FirstLink(c.op.Tx, ino)
		if err != nil {
			return err
		}
	}
}

// Freeze runs an operation that may retain or hold a file, and returns once no mapping can change the file.
// The operation loads the file for writing, and calls SaveRetention or leaves it alone.
//
// Other nodes write their mappings' pages back as they give up the lock. This node does so afterwards, and those
// pages alone are let through, since programs stored to them before the call. No page can be filled for a store by then.
func (s *Store) Freeze(ctx context.Context, ino format.Ino, fn func(Op, *Inode) error) error {
	entered := false
	// A full volume must take a hold, but must keep the last of its reserve for deletions.
	err := s.Do(ctx, node.Staging, func(o Op) error {
		in, err := o.LoadFile(ino, lock.Write)
		if err != nil {
			return err
		}
		was := in.Retention.Frozen()
		if err := fn(o, in); err != nil {
			return err
		}
		if !was && in.Retention.Frozen() && !entered {
			entered = true
			s.freezing.Add(ino)
		}
		return nil
	})
	if entered {
		s.Node.Revoker.Invalidate(ino)
		s.freezing.Remove(ino)
	}
	return err
}
