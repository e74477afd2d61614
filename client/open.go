package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"

	vfs "github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/filedata"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/pathwalk"
	"github.com/scout-archive/scout/internal/volume/format"
)

const openFlags = syscall.O_ACCMODE | os.O_APPEND | os.O_CREATE | os.O_EXCL | os.O_TRUNC | os.O_SYNC | syscall.O_NOFOLLOW

// Open opens a file or a directory for reading. It stages nothing; reads do.
// As with every way to open, ctx also bounds all later calls on the File but Close.
func (c *Client) Open(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDONLY, 0)
}

// Create makes or truncates a file, and opens it for reading and writing. A new one has mode 666 less the umask.
func (c *Client) Create(ctx context.Context, name string) (*File, error) {
	return c.OpenFile(ctx, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o666)
}

// OpenFile is [os.OpenFile]. It takes the flags of package os and
// [syscall.O_NOFOLLOW], and refuses others with [syscall.EINVAL].
func (c *Client) OpenFile(ctx context.Context, name string, flag int, perm fs.FileMode) (*File, error) {
	if flag&^openFlags != 0 || flag&syscall.O_ACCMODE == syscall.O_ACCMODE || flag&os.O_TRUNC != 0 && !writes(flag) {
		return nil, pathError("open", name, syscall.EINVAL)
	}
	return c.newFile(ctx, &File{name: name, flag: flag}, func(ctx context.Context, f *File) error {
		return retryIfStale(func() error { return f.openName(ctx, perm) })
	})
}

// OpenIno is Open by inode number. It follows no symlink.
func (c *Client) OpenIno(ctx context.Context, ino Ino) (*File, error) {
	return c.newFile(ctx, &File{name: inodeName(ino)}, func(ctx context.Context, f *File) error {
		_, err := f.openIno(ctx, format.Ino(ino))
		return err
	})
}

// OpenVersion opens one version of a regular file, to be copied. All that the File
// reads belongs to that version, and even after a crash no other contents will
// have its number. No other way to read promises that.
//
// The call, and each read, gives [ErrChanged] once the file has other contents.
// A read of offline data gives [ErrOffline], and stages nothing.
//
// A file that is truncated while offline still needs an outside agent's copy of the
// version before. So for as long as it does, that version can be opened, and reads give [ErrOffline].
func (c *Client) OpenVersion(ctx context.Context, ino Ino, version DataVersion) (*File, error) {
	return c.newFile(ctx, &File{name: inodeName(ino), version: format.DataVersion(version)}, func(ctx context.Context, f *File) error {
		a, err := f.openIno(ctx, format.Ino(ino))
		if err == nil {
			err = checkVersion(&a, f.version)
		}
		// What this node has not committed, a crash would undo: the version, or the change that ended it.
		return cmp.Or(c.member.Node.Commits.Sync(ctx), err)
	})
}

func checkVersion(a *inode.Attr, version format.DataVersion) error {
	switch {
	case a.Type() == format.Directory:
		return syscall.EISDIR
	case a.Type() != format.Regular:
		return syscall.EINVAL
	case a.DataVersion != version && !isOutsideBase(a, version):
		return ErrChanged
	}
	return nil
}

// isOutsideBase reports whether a truncated file relies on an outside agent's copy of
// an earlier version. The agent would take ErrChanged as leave to drop that copy.
func isOutsideBase(a *inode.Attr, version format.DataVersion) bool {
	return a.Base != 0 && a.Base == version && a.OutsideVersion == version
}

// readVersion is one read of the version that was opened, or with none, of the current contents.
func (f *File) readVersion(ctx context.Context, p []byte, offset uint64) (int, error) {
	n, _, err := f.client.session.Read(ctx, f.ref.Ino(), p, offset, filedata.ReadOptions{Version: f.version})
	if !errors.Is(err, ErrChanged) {
		return n, err
	}
	a, statErr := f.client.member.Inodes.Attr(ctx, f.ref.Ino())
	if statErr == nil && isOutsideBase(&a, f.version) {
		return 0, ErrOffline
	}
	return 0, cmp.Or(statErr, err)
}

func writes(flag int) bool { return flag&syscall.O_ACCMODE != os.O_RDONLY }

func reads(flag int) bool { return flag&syscall.O_ACCMODE != os.O_WRONLY }

func (c *Client) newFile(ctx context.Context, f *File, open func(context.Context, *File) error) (*File, error) {
	f.client, f.writer = c, rand.Uint64()
	err := c.do(ctx, func(ctx context.Context) error {
		err := open(ctx, f)
		if err != nil {
			f.dropRef()
		}
		return err
	})
	if err != nil {
		return nil, pathError("open", f.name, err)
	}
	if writes(f.flag) {
		f.ref.MarkWriting()
	}
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	return f, nil
}

// dropRef undoes an open that has failed half way.
func (f *File) dropRef() {
	if f.ref != nil {
		_ = f.ref.Close(context.Background()) // if it cannot free a file with no name, the leader will
		f.ref = nil
	}
}

func (f *File) openName(ctx context.Context, perm fs.FileMode) error {
	f.dropRef()
	c, creates := f.client, f.flag&os.O_CREATE != 0
	exclusive := creates && f.flag&os.O_EXCL != 0
	follows := f.flag&syscall.O_NOFOLLOW == 0 || strings.HasSuffix(f.name, "/")
	s, err := pathwalk.Locate(ctx, c.session, f.name, pathwalk.Following(follows && !exclusive))
	switch {
	case err != nil:
		return err
	case s.Exists() && exclusive:
		return syscall.EEXIST
	case s.Exists():
		return f.openExisting(ctx, &s.Attr)
	case !creates:
		return syscall.ENOENT
	case s.WantsDir:
		return syscall.EISDIR
	}
	f.ref, _, err = c.session.Create(ctx, s.Dir, s.Name, vfs.Spec{Mode: unixPermissions(perm), Umask: c.umask})
	if errors.Is(err, syscall.EEXIST) && !exclusive {
		return syscall.ESTALE // another has just made it, so look again
	}
	return err
}

func (f *File) openExisting(ctx context.Context, a *inode.Attr) error {
	switch t := a.Type(); {
	case t == format.Symlink:
		return syscall.ELOOP
	case t == format.Directory && (writes(f.flag) || f.flag&os.O_CREATE != 0):
		return syscall.EISDIR
	}
	if _, err := f.openIno(ctx, a.Ino); err != nil || f.flag&os.O_TRUNC == 0 {
		return err
	}
	return f.client.setAttr(ctx, a.Ino, AttrChange{Size: new(int64)})
}

func (f *File) openIno(ctx context.Context, ino format.Ino) (a inode.Attr, err error) {
	f.ref, a, err = f.client.session.Open(ctx, ino)
	if err != nil || a.Type() != format.Regular {
		return a, err
	}
	var want inode.Permission
	if reads(f.flag) {
		want |= inode.MayRead
	}
	if writes(f.flag) {
		want |= inode.MayWrite
	}
	return a, f.client.session.PermitOpen(ctx, ino, want, f.flag&os.O_APPEND != 0)
}
