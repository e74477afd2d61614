package core

import "context"

// Stat returns an inode's attributes.
func (c *Client) Stat(ctx context.Context, ino Ino) (Attr, error) { return c.fs.Stat(c.bind(ctx), ino) }

// SetAttr changes an inode's mode, owner, size or times. Changing the size of
// an offline file, to anything but zero, waits for it to be staged.
func (c *Client) SetAttr(ctx context.Context, who Caller, ino Ino, change AttrChange) (Attr, error) {
	return c.fs.SetAttr(c.bind(ctx), who, ino, change)
}

// Access returns EACCES unless the inode's mode and ACL give the caller all of want.
func (c *Client) Access(ctx context.Context, who Caller, ino Ino, want Permission) error {
	return c.fs.Access(ctx, who, ino, want)
}

// Readlink returns a symlink's target.
func (c *Client) Readlink(ctx context.Context, ino Ino) (string, error) {
	return c.fs.Readlink(c.bind(ctx), ino)
}

// GetXattr appends an extended attribute's value to buf, or returns ENODATA.
func (c *Client) GetXattr(ctx context.Context, ino Ino, name string, buf []byte) ([]byte, error) {
	value, err := c.fs.GetXattr(c.bind(ctx), ino, name)
	return append(buf, value...), err
}

// ListXattrs returns the names of an inode's extended attributes.
func (c *Client) ListXattrs(ctx context.Context, ino Ino) ([]string, error) {
	return c.fs.ListXattrs(c.bind(ctx), ino)
}

// SetXattr sets an extended attribute or an ACL; flags are those of setxattr(2).
func (c *Client) SetXattr(ctx context.Context, who Caller, ino Ino, name string, value []byte, flags int) error {
	return c.fs.SetXattr(c.bind(ctx), who, ino, name, value, flags)
}

// RemoveXattr removes an extended attribute.
func (c *Client) RemoveXattr(ctx context.Context, ino Ino, name string) error {
	return c.fs.RemoveXattr(c.bind(ctx), ino, name)
}
