// Package orphan frees inodes that have lost their last name, and finishes truncates.
//
// Both can be more work than one operation may do, and a file with no name must stay for as
// long as any node has it open. So the operation that leaves such work also writes an orphan
// item for the inode, and the one that ends the work deletes it. Whichever commit a crash
// falls back to, the item is there if blocks are still to be freed. Without it they would
// leak, since no name leads to them and nothing scans the inodes.
//
// The node that began the work normally ends it, or else the one that closes the file last.
// If that fails, the leader's [Sweep] finds the item. Each step decides under the inode's
// write lock, so several nodes may try at once.
package orphan

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// FreeSome frees one step's worth of a write-locked inode that has no name and that no node has open.
// Its copies stay, for the agent to find from the record of the deletion, and with them its xattrs.
func FreeSome(o inode.Op, in *inode.Inode) (done bool, err error) {
	left := inode.StepItems
	first := in.Ino.Key(format.TypeSymlink, 0, 0)
	err = o.Scan(first, in.Ino.Key(format.TypeExtent, 0, 0).EndOfType(), func(k format.Key, value []byte) (bool, error) {
		if k.Type == format.TypeXattr && in.ArchivedVersion != 0 {
			return true, nil
		}
		if k.Type == format.TypeExtent {
			e, err := format.ParseExtent(k, value)
			if err != nil {
				return false, err
			}
			filedata.Discard(o, in, e)
		}
		o.Delete(k)
		left--
		return left > 0, nil
	})
	if left > 0 {
		o.Erase(in)
		return true, err
	}
	// The lock is free between steps, and a caller that still knows the inode's number could open
	// it then. FlagFreeing refuses that, or the freed extents would be read as holes. FlagDeleted
	// keeps a file that was made with no name from being given one.
	in.Flags |= format.FlagDeleted | format.FlagFreeing
	o.Save(in)
	return false, err
}

// Finish does what an inode's orphan item stands for, if it can be done now.
func Finish(ctx context.Context, store *inode.Store, ino format.Ino) error {
	return store.Do(ctx, node.Removing, func(o inode.Op) error {
		in, err := o.LoadIfAny(ino, lock.Write)
		if err != nil || in == nil {
			return err
		}
		if err := filedata.ContinueTruncate(o, in); err != nil || in.Nlink > 0 {
			return err
		}
		// An open takes its reference under the inode's lock, so none can come between this
		// answer and the freeing. An answer from before the write lock could already be wrong.
		if open, err := o.IsOpen(ino); err != nil || open {
			return err
		}
		if _, err := o.Seq(); err != nil {
			return err
		}
		done, err := FreeSome(o, in)
		if err != nil {
			return err
		}
		if !done {
			return inode.ErrAgain
		}
		o.Delete(format.OrphanKey(ino))
		return nil
	})
}

// Sweep finishes every orphan of the last commit that no node has open. It goes on past one that fails, and returns the first error.
func Sweep(ctx context.Context, store *inode.Store) (failure error) {
	for from := format.OrphanKey(0); ; {
		var orphans []format.Ino
		err := store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
			orphans = orphans[:0]
			return snap.Scan(from, from.EndOfZone(), func(k format.Key, _ []byte) (bool, error) {
				orphans = append(orphans, format.Ino(k.ID))
				return len(orphans) < inode.StepItems, nil
			})
		})
		if err != nil {
			return err
		}
		for _, ino := range orphans {
			err := finishIfClosed(ctx, store, ino)
			if failure == nil {
				failure = err
			}
		}
		if len(orphans) < inode.StepItems || ctx.Err() != nil {
			return failure
		}
		from = format.OrphanKey(orphans[len(orphans)-1] + 1)
	}
}

// finishIfClosed asks first, so as not to keep taking the lock from a node that is using the file.
func finishIfClosed(ctx context.Context, store *inode.Store, ino format.Ino) error {
	var open bool
	err := store.Do(ctx, node.Reading, func(o inode.Op) (err error) {
		open, err = o.IsOpen(ino)
		return err
	})
	if err != nil || open {
		return err
	}
	return Finish(ctx, store, ino)
}
