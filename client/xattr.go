package client

import (
	"bytes"
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
)

// GetXattr returns the value of a file's extended attribute, or [syscall.ENODATA].
func (c *Client) GetXattr(ctx context.Context, name, attr string) (value []byte, err error) {
	err = c.doOnPath(ctx, "getxattr", name, pathwalk.Follow, func(ctx context.Context, a *inode.Attr) (err error) {
		value, err = c.session.GetXattr(ctx, a.Ino, attr)
		value = bytes.Clone(value) // the item cache has the same bytes
		return err
	})
	return value, err
}

// ListXattrs returns the names of a file's extended attributes, sorted.
func (c *Client) ListXattrs(ctx context.Context, name string) (attrs []string, err error) {
	err = c.doOnPath(ctx, "listxattr", name, pathwalk.Follow, func(ctx context.Context, a *inode.Attr) (err error) {
		attrs, err = c.session.ListXattrs(ctx, a.Ino)
		return err
	})
	slices.Sort(attrs)
	return attrs, err
}

// SetXattr creates or replaces an extended attribute, of up to 64 KiB. Its name
// starts with "user.", "trusted." or "security.", or is that of a POSIX ACL, whose
// value is as in setxattr(2).
func (c *Client) SetXattr(ctx context.Context, name, attr string, value []byte) error {
	return c.doOnPath(ctx, "setxattr", name, pathwalk.Follow, func(ctx context.Context, a *inode.Attr) error {
		return c.session.SetXattr(ctx, a.Ino, attr, value, 0)
	})
}

// RemoveXattr removes an extended attribute, or returns [syscall.ENODATA].
func (c *Client) RemoveXattr(ctx context.Context, name, attr string) error {
	return c.doOnPath(ctx, "removexattr", name, pathwalk.Follow, func(ctx context.Context, a *inode.Attr) error {
		return c.session.RemoveXattr(ctx, a.Ino, attr)
	})
}
