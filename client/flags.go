package client

import (
	"context"
	"syscall"

	"github.com/scout-archive/scout/internal/core"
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

var coreFlags = []struct {
	public Flags
	stored core.Protection
}{{Immutable, core.Immutable}, {AppendOnly, core.AppendOnly}}

func newFlags(p core.Protection) (flags Flags) {
	for _, f := range coreFlags {
		if p&f.stored != 0 {
			flags |= f.public
		}
	}
	return flags
}

// SetFlags gives a regular file or a directory exactly these flags. On a volume from an
// earlier release it gives [errors.ErrUnsupported] until scoutctl upgrade has been run.
func (c *Client) SetFlags(ctx context.Context, name string, flags Flags) error {
	return c.onFile(ctx, "setflags", name, follow, func(ctx context.Context, a *core.Attr) error {
		change := core.ProtectionChange{Privileged: true}
		for _, f := range coreFlags {
			if flags&f.public != 0 {
				change.Flags |= f.stored
			}
		}
		if newFlags(change.Flags) != flags {
			return syscall.EINVAL
		}
		return c.core.SetProtection(ctx, c.who, a.Ino, change)
	})
}
