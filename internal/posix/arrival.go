package posix

import (
	"context"
	"errors"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// ErrPinned refuses to release a file that is pinned.
var ErrPinned = errors.New("the file is pinned; run scoutctl unpin first")

// arrive puts a file last among those that can be released, or takes it out if
// it cannot be. The caller stores the inode.
func (o op) arrive(in *inode) error {
	if err := o.depart(in); err != nil {
		return err
	}
	if in.Nlink == 0 || in.OnlineBlocks == 0 || !in.releasable() {
		return nil
	}
	seq, err := o.Seq()
	if err == nil {
		in.Arrived = seq
		o.Put(format.ArrivalKey(seq, in.ino), nil)
	}
	return err
}

func (o op) depart(in *inode) error {
	if in.Arrived == 0 {
		return nil
	}
	_, err := o.Seq()
	if err == nil {
		o.Delete(format.ArrivalKey(in.Arrived, in.ino))
		in.Arrived = 0
	}
	return err
}

// SetPinned keeps a file from being released, or allows that again.
func (fs *FS) SetPinned(ctx context.Context, ino Ino, pinned bool) error {
	return fs.do(ctx, node.Removing, func(o op) error {
		in, err := o.loadFile(ino, lock.Write)
		if err != nil || (in.Flags&format.FlagPinned != 0) == pinned {
			return err
		}
		if err := o.prepareToKeep(in); err != nil {
			return err
		}
		in.Flags ^= format.FlagPinned
		if err := o.arrive(in); err != nil {
			return err
		}
		return o.changed(in, in.Ctime) // so that the stored namespace has it
	})
}
