package core

import (
	"context"
	"strings"

	"github.com/scout-archive/scout/internal/posix"
)

// Lookup returns the attributes of what a name in a directory refers to.
func (c *Client) Lookup(ctx context.Context, dir Ino, name string) (Attr, error) {
	return c.fs.Lookup(c.bind(ctx), dir, name)
}

// Resolve is Lookup along a path from the root. It follows no symlink, and
// gives EACCES if the caller may not search a directory on the way.
func (c *Client) Resolve(ctx context.Context, who Caller, path string) (Attr, error) {
	a, err := c.Stat(ctx, Root)
	for name := range strings.SplitSeq(path, "/") {
		if err != nil || name == "" || name == "." {
			continue
		}
		if who.UID != 0 && a.Type() == Directory {
			if err := c.Access(ctx, who, a.Ino, MayExecute); err != nil {
				return Attr{}, err
			}
		}
		a, err = c.Lookup(ctx, a.Ino, name)
	}
	return a, err
}

// ReadDir returns up to limit entries after a position, which is 0 at the
// start. A listing neither skips nor repeats a name that stays in place.
func (c *Client) ReadDir(ctx context.Context, dir Ino, after uint64, limit int) ([]Dirent, error) {
	return c.fs.ReadDir(c.bind(ctx), dir, after, max(limit, 1))
}

// A Listing is one pass over a directory, which ends even if its reader keeps adding names.
type Listing = posix.Listing

// List is ReadDir for one pass.
func (c *Client) List(ctx context.Context, l *Listing, dir Ino, after uint64, limit int) ([]Dirent, error) {
	return c.fs.List(c.bind(ctx), l, dir, after, max(limit, 1))
}

// LookupEntry is a quicker Lookup for an entry from ReadDir. It gives ENOENT if the entry has changed.
func (c *Client) LookupEntry(ctx context.Context, dir Ino, e Dirent) (Attr, error) {
	return c.fs.LookupEntry(c.bind(ctx), dir, e)
}

// Parent returns the directory that holds a directory. The root is its own.
func (c *Client) Parent(ctx context.Context, dir Ino) (Ino, error) { return c.fs.Parent(ctx, dir) }

// Make makes a directory, a symlink, a special file or an empty file.
func (c *Client) Make(ctx context.Context, who Caller, dir Ino, name string, spec Spec) (Attr, error) {
	return c.fs.Make(c.bind(ctx), who, dir, name, spec)
}

// Link gives an inode one more name.
func (c *Client) Link(ctx context.Context, ino, dir Ino, name string) (Attr, error) {
	return c.fs.Link(c.bind(ctx), ino, dir, name)
}

// Unlink removes a name of anything but a directory. The inode lives while any node has it open.
func (c *Client) Unlink(ctx context.Context, who Caller, dir Ino, name string) error {
	return c.fs.Unlink(c.bind(ctx), who, dir, name)
}

// Rmdir removes an empty directory.
func (c *Client) Rmdir(ctx context.Context, who Caller, dir Ino, name string) error {
	return c.fs.Rmdir(c.bind(ctx), who, dir, name)
}

// Rename moves a name atomically.
func (c *Client) Rename(ctx context.Context, who Caller, from, to Place, mode RenameMode) error {
	return c.fs.Rename(c.bind(ctx), who, from, to, mode)
}
