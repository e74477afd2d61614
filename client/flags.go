package client

import (
	"context"
	"syscall"

	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Flags protect a regular file or a directory, as those of chattr(1) do. They bind root
// and every Client, on all nodes: a call that they forbid gives [syscall.EPERM]. Such a
// file can still be archived, released and staged. There may one day be more flags.
type Flags uint32

const (
	// Immutable forbids any change to a file's contents, attributes or names, or to a directory's entries.
	Immutable Flags = 1 << iota
	// AppendOnly is like Immutable, but a file can be appended to, and a directory can gain entries.
	AppendOnly
)

var storedFlags = []struct {
	public Flags
	stored format.InodeFlags
}{{Immutable, format.FlagImmutable}, {AppendOnly, format.FlagAppend}}

func newFlags(p format.InodeFlags) (flags Flags) {
	for _, f := range storedFlags {
		if p&f.stored != 0 {
			flags |= f.public
		}
	}
	return flags
}

// SetFlags gives a regular file or a directory exactly these flags. On a volume from an
// earlier release it gives [errors.ErrUnsupported] until scoutctl upgrade has been run.
func (c *Client) SetFlags(ctx context.Context, name string, flags Flags) error {
	return c.doOnPath(ctx, "setflags", name, pathwalk.Follow, func(ctx context.Context, a *inode.Attr) error {
		change := vfs.ProtectionChange{Privileged: true}
		for _, f := range storedFlags {
			if flags&f.public != 0 {
				change.Flags |= f.stored
			}
		}
		if newFlags(change.Flags) != flags {
			return syscall.EINVAL
		}
		return c.session.SetProtection(ctx, a.Ino, change)
	})
}
