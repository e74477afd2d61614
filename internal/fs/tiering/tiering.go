// Package tiering is the calls by which a user chooses where a file's data is kept: pinning it
// to the device, waiting until it has been staged, and loading it into this node's memory.
//
// It checks the user's permissions. The agents move the data to and from the archive, and
// the node's data path keeps the memory tier. An fs.Session makes the [Control] for its caller.
package tiering

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// A Control makes the calls for one user. The zero Control refuses them all with inode.ErrNoActor.
type Control struct {
	store *inode.Store
	actor inode.Actor
}

// NewControl is for fs.Session, whose Tiering method is the way to get a Control.
func NewControl(store *inode.Store, actor inode.Actor) Control { return Control{store, actor} }

// PermitRecall returns EACCES unless the user may have a file staged. Any reader may, as reading would stage it too.
func (c Control) PermitRecall(ctx context.Context, file *inode.Attr) error {
	return c.permit(ctx, file.Ino, inode.MayRead)
}

// PermitRelease returns EACCES unless the user may have a file archived, released or pinned. Its owner and its writers may.
func (c Control) PermitRelease(ctx context.Context, file *inode.Attr) error {
	if c.actor.UID == file.UID {
		return c.actor.Check()
	}
	return c.permit(ctx, file.Ino, inode.MayWrite)
}

// permit takes no lock for a user whose modes need no check.
func (c Control) permit(ctx context.Context, ino format.Ino, want inode.Permission) error {
	if !c.actor.ChecksModes() {
		return c.actor.Check()
	}
	return c.store.DoAs(ctx, c.actor, node.Reading, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err != nil {
			return err
		}
		return perm.CheckMode(o, in, want)
	})
}

// SetPinned keeps a file from being released, or allows that again. It does not stage the file.
func (c Control) SetPinned(ctx context.Context, ino format.Ino, pinned bool) error {
	return c.store.DoAs(ctx, c.actor, node.Removing, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Write)
		if err == nil && c.actor.UID != in.UID {
			err = perm.CheckMode(o, in, inode.MayWrite)
		}
		if err != nil || (in.Flags&format.FlagPinned != 0) == pinned {
			return err
		}
		if err := o.PrepareToKeepOnline(in); err != nil {
			return err
		}
		in.Flags ^= format.FlagPinned
		if err := o.AddReleasable(in); err != nil {
			return err
		}
		return o.SaveChanged(in, in.Ctime) // so that the metadata backup has it
	})
}

// AwaitOnline returns once all of a file has been staged. With no agent running, it waits for one.
// It is for an open, and so gives ESTALE if the file is removed while it waits for its turn.
func (c Control) AwaitOnline(ctx context.Context, ino format.Ino) error {
	return c.store.DoAs(inode.WhileOpening(ctx), c.actor, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err == nil {
			err = perm.CheckMode(o, in, inode.MayRead)
		}
		if err == nil && in.OfflineBlocks > 0 && in.Size > 0 {
			return in.NeedWhole()
		}
		return err
	})
}
