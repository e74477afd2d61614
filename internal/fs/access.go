package fs

import (
	"context"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/perm"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Access returns EACCES unless the inode's mode and ACL give the caller all of want.
// It checks whatever the session, since a mount too has opens that the kernel did not see.
func (s Session) Access(ctx context.Context, ino format.Ino, want inode.Permission) error {
	return s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err != nil {
			return err
		}
		return s.store.CheckAccess(o.Tx, s.actor.Caller, in, want)
	})
}

// Permitted returns EACCES if the caller may not read a file's contents (MayRead) or
// write them (MayWrite). Read and Write check that themselves; this lets a program refuse
// as early as the open. It takes no lock unless a namespace or a mode could forbid the call.
func (s Session) Permitted(ctx context.Context, ino format.Ino, want inode.Permission) error {
	if err := s.actor.Check(); err != nil {
		return err
	}
	l, err := s.store.Limits(ctx)
	if err != nil || l.AllowsAll(dataRights(want)) && !s.actor.ChecksModes() {
		return err
	}
	return s.permitContents(ctx, ino, want, dataRights(want))
}

func dataRights(want inode.Permission) (rights format.Permissions) {
	if want&inode.MayRead != 0 {
		rights |= format.ReadData
	}
	if want&inode.MayWrite != 0 {
		rights |= format.WriteData
	}
	return rights
}

func (s Session) permitContents(ctx context.Context, ino format.Ino, want inode.Permission, rights format.Permissions) error {
	return s.store.DoAs(ctx, s.actor, node.Reading, func(o inode.Op) error {
		in, err := o.Load(ino, lock.Read)
		if err == nil {
			err = perm.CheckMode(o, in, want)
		}
		if err != nil {
			return err
		}
		return o.Permit(in, rights)
	})
}

// PermitOpen is Permitted for an open, which may promise only to append. It also
// returns EPERM if the file's flags forbid such an open.
func (s Session) PermitOpen(ctx context.Context, ino format.Ino, want inode.Permission, appending bool) error {
	if want&inode.MayWrite == 0 {
		return s.Permitted(ctx, ino, want)
	}
	rights := dataRights(want)
	if appending {
		rights |= inode.OnlyAdding
	}
	return s.permitContents(ctx, ino, want, rights)
}
