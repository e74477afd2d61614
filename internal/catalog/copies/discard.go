package copies

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var errLastCopy = errors.New("the file is not all online, and has no other copy")

// DiscardUnfinished drops what a repo has of a copy that was refused, so that the next try starts afresh.
// It leaves a copy that has been finished meanwhile.
func (c *Table) DiscardUnfinished(ctx context.Context, file format.Label, repo string) error {
	return c.discard(ctx, file, repo, false)
}

// DiscardWrong drops a whole copy that does not have the file's sums, and has the agent look at the
// file again. The caller has just read the right bytes from the device or from another copy.
func (c *Table) DiscardWrong(ctx context.Context, file format.Label, repo string) error {
	return c.discard(ctx, file, repo, true)
}

// discard drops parts from last to first, so that every commit has a copy that starts at 0 and has no gap.
func (c *Table) discard(ctx context.Context, file format.Label, repo string, evenWhole bool) error {
	return c.store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadVersion(file.Ino, file.Version, lock.Write)
		if err != nil {
			return err
		}
		parts, err := finalParts(o.Tx, in, repo)
		if err != nil || len(parts) == 0 {
			return err
		}
		if parts[len(parts)-1].Last {
			if !evenWhole {
				return nil
			}
			if err := loseWholeCopy(o, in); err != nil {
				return err
			}
		}
		return DropParts(o, in.Ino, parts)
	})
}

// finalParts returns a step's worth of parts from the end of a repo's copy.
func finalParts(r inode.Reader, in *inode.Inode, repo string) (parts []format.Part, err error) {
	err = scanVersion(r, in.Ino, in.DataVersion, func(p format.Part) {
		if p.Repo == repo {
			parts = append(parts[max(0, len(parts)+1-StepParts):], p)
		}
	})
	return parts, err
}

// loseWholeCopy stores a file that is about to have one copy less.
func loseWholeCopy(o inode.Op, in *inode.Inode) error {
	whole, err := WholeCopies(o.Tx, in)
	if err != nil {
		return err
	}
	if len(whole) == 1 && in.ArchivedVersion == in.DataVersion {
		if in.OfflineBlocks > 0 {
			return errLastCopy
		}
		in.ArchivedVersion = 0
		if err := o.AddReleasable(in); err != nil {
			return err
		}
	}
	return o.SaveChanged(in, in.Ctime) // indexed, so that the agent meets it
}
