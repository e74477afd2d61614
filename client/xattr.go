package client

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/core"
)

// GetXattr returns the value of a file's extended attribute, or [syscall.ENODATA].
func (c *Client) GetXattr(ctx context.Context, name, attr string) (value []byte, err error) {
	err = c.onFile(ctx, "getxattr", name, follow, func(ctx context.Context, a *core.Attr) (err error) {
		value, err = c.core.GetXattr(ctx, a.Ino, attr, nil)
		return err
	})
	return value, err
}

// ListXattrs returns the names of a file's extended attributes, sorted.
func (c *Client) ListXattrs(ctx context.Context, name string) (attrs []string, err error) {
	err = c.onFile(ctx, "listxattr", name, follow, func(ctx context.Context, a *core.Attr) (err error) {
		attrs, err = c.core.ListXattrs(ctx, a.Ino)
		return err
	})
	slices.Sort(attrs)
	return attrs, err
}

// SetXattr creates or replaces an extended attribute, of up to 64 KiB. Its name
// starts with "user.", "trusted." or "security.", or is that of a POSIX ACL, whose
// value is as in setxattr(2).
func (c *Client) SetXattr(ctx context.Context, name, attr string, value []byte) error {
	return c.onFile(ctx, "setxattr", name, follow, func(ctx context.Context, a *core.Attr) error {
		return c.core.SetXattr(ctx, c.who, a.Ino, attr, value, 0)
	})
}

// RemoveXattr removes an extended attribute, or returns [syscall.ENODATA].
func (c *Client) RemoveXattr(ctx context.Context, name, attr string) error {
	return c.onFile(ctx, "removexattr", name, follow, func(ctx context.Context, a *core.Attr) error {
		return c.core.RemoveXattr(ctx, a.Ino, attr)
	})
}
