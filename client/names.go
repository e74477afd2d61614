package client

import (
	"context"
	"io/fs"
	"os"
	"syscall"

	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Mkdir makes a directory, with the given permissions less the umask.
func (c *Client) Mkdir(ctx context.Context, name string, perm fs.FileMode) error {
	return pathError("mkdir", name, c.make(ctx, name, vfs.Spec{Mode: syscall.S_IFDIR | unixPermissions(perm), Umask: c.umask}))
}

// Symlink makes name a symlink to target, which is stored as it is.
func (c *Client) Symlink(ctx context.Context, target, name string) error {
	return linkError("symlink", target, name, c.make(ctx, name, vfs.Spec{Mode: syscall.S_IFLNK | 0o777, Target: target}))
}

func (c *Client) make(ctx context.Context, name string, spec vfs.Spec) error {
	return c.do(ctx, func(ctx context.Context) error {
		at, err := c.locateNew(ctx, name, spec.Mode&syscall.S_IFMT == syscall.S_IFDIR)
		if err == nil {
			_, err = c.session.Make(ctx, at.Dir, at.Name, spec)
		}
		return err
	})
}

// ReadLink returns a symlink's target.
func (c *Client) ReadLink(ctx context.Context, name string) (target string, err error) {
	err = c.doOnPath(ctx, "readlink", name, pathwalk.NoFollow, func(ctx context.Context, a *inode.Attr) (err error) {
		target, err = c.session.Readlink(ctx, a.Ino)
		return err
	})
	return target, err
}

// Link gives a file one more name. If it is a symlink, that is not followed.
func (c *Client) Link(ctx context.Context, oldName, newName string) error {
	return linkError("link", oldName, newName, c.do(ctx, func(ctx context.Context) error {
		return retryIfStale(func() error {
			a, err := c.locateExisting(ctx, oldName, pathwalk.NoFollow)
			if err != nil {
				return err
			}
			at, err := c.locateNew(ctx, newName, false)
			if err == nil {
				_, err = c.session.Link(ctx, a.Ino, at.Dir, at.Name)
			}
			return err
		})
	}))
}

// Remove removes a name of a file, or an empty directory. A file lives on while any node has it open.
func (c *Client) Remove(ctx context.Context, name string) error {
	return pathError("remove", name, c.do(ctx, func(ctx context.Context) error {
		switch s, err := pathwalk.Locate(ctx, c.session, name, pathwalk.NoFollow); {
		case err != nil:
			return err
		case s.Name == "":
			return syscall.EINVAL
		case s.Attr.Type() == format.Directory:
			return c.session.Rmdir(ctx, s.Dir, s.Name)
		default:
			return c.session.Unlink(ctx, s.Dir, s.Name)
		}
	}))
}

// Rename moves a name atomically, and replaces what has the new one, as rename(2) does.
func (c *Client) Rename(ctx context.Context, oldName, newName string) error {
	return linkError("rename", oldName, newName, c.do(ctx, func(ctx context.Context) error {
		from, err := pathwalk.Locate(ctx, c.session, oldName, pathwalk.NoFollow)
		if err != nil {
			return err
		}
		switch to, err := pathwalk.Locate(ctx, c.session, newName, pathwalk.NoFollow); {
		case err != nil:
			return err
		case from.Name == "" || to.Name == "":
			return syscall.EBUSY
		case to.WantsDir && from.Exists() && from.Attr.Type() != format.Directory:
			return syscall.ENOTDIR
		default:
			return c.session.Rename(ctx, from.Place, to.Place, vfs.RenameReplace)
		}
	}))
}

func linkError(op, oldName, newName string, err error) error {
	if err == nil {
		return nil
	}
	return &os.LinkError{Op: op, Old: oldName, New: newName, Err: err}
}
