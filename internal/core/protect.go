package core

import (
	"context"

	"github.com/scout-archive/scout/internal/posix"
	"github.com/scout-archive/scout/internal/volume/format"
)

type (
	// Protection is some of Immutable and AppendOnly.
	Protection = format.InodeFlags
	// ProtectionChange is a call of chattr(1).
	ProtectionChange = posix.ProtectionChange
)

// The flags that protect a file or a directory.
const (
	Immutable  = format.FlagImmutable
	AppendOnly = format.FlagAppend
)

// SetProtection makes a file or a directory immutable, append-only, both or neither.
// On a volume that has not been upgraded it gives a FeatureError.
func (c *Client) SetProtection(ctx context.Context, who Caller, ino Ino, change ProtectionChange) error {
	return c.fs.SetProtection(c.bind(ctx), who, ino, change)
}

// PermitOpen is Permitted for an open, which may promise only to append. It also
// returns EPERM if the file is protected from such an open.
func (c *Client) PermitOpen(ctx context.Context, ino Ino, want Permission, appending bool) error {
	return c.fs.PermitOpen(c.bind(ctx), ino, want, appending)
}
