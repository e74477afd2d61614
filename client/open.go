package client

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"github.com/scout-archive/scout/internal/core"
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
		return again(func() error { return f.openName(ctx, perm) })
	})
}

// OpenIno is Open by inode number. It follows no symlink.
func (c *Client) OpenIno(ctx context.Context, ino Ino) (*File, error) {
	return c.newFile(ctx, &File{name: label(ino)}, func(ctx context.Context, f *File) error {
		_, err := f.openIno(ctx, core.Ino(ino))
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
	return c.newFile(ctx, &File{name: label(ino), version: core.DataVersion(version)}, func(ctx context.Context, f *File) error {
		a, err := f.openIno(ctx, core.Ino(ino))
		if err == nil {
			err = checkVersion(&a, f.version)
		}
		// What this node has not committed, a crash would undo: the version, or the change that ended it.
		return cmp.Or(c.core.Sync(ctx), err)
	})
}

func checkVersion(a *core.Attr, version core.DataVersion) error {
	switch {
	case a.Type() == core.Directory:
		return syscall.EISDIR
	case a.Type() != core.Regular:
		return syscall.EINVAL
	case a.DataVersion != version && !isOutsideBase(a, version):
		return ErrChanged
	}
	return nil
}

// isOutsideBase reports whether a truncated file relies on an outside agent's copy of
// an earlier version. The agent would take ErrChanged as leave to drop that copy.
func isOutsideBase(a *core.Attr, version core.DataVersion) bool {
	return a.Base != 0 && a.Base == version && a.OutsideVersion == version
}

// readVersion is one read of the version that was opened, or with none, of the current contents.
func (f *File) readVersion(ctx context.Context, p []byte, offset uint64) (int, error) {
	n, _, err := f.client.core.Read(ctx, f.pin.Ino(), p, offset, core.ReadOptions{Version: f.version})
	if !errors.Is(err, ErrChanged) {
		return n, err
	}
	a, statErr := f.client.core.Stat(core.WithPurpose(ctx, core.Maintenance), f.pin.Ino())
	if statErr == nil && isOutsideBase(&a, f.version) {
		return 0, ErrOffline
	}
	return 0, cmp.Or(statErr, err)
}

func writes(flag int) bool { return flag&syscall.O_ACCMODE != os.O_RDONLY }

func reads(flag int) bool { return flag&syscall.O_ACCMODE != os.O_WRONLY }

func (c *Client) newFile(ctx context.Context, f *File, open func(context.Context, *File) error) (*File, error) {
	f.client = c
	err := c.do(ctx, func(ctx context.Context) error {
		err := open(ctx, f)
		if err != nil {
			f.letGo()
		}
		return err
	})
	if err != nil {
		return nil, pathError("open", f.name, err)
	}
	f.ctx, f.shut = context.WithCancelCause(ctx)
	return f, nil
}

// letGo undoes an open that has failed half way.
func (f *File) letGo() {
	if f.pin != nil {
		_ = f.pin.Close() // if it cannot free a file with no name, the leader will
		f.pin = nil
	}
}

func (f *File) openName(ctx context.Context, perm fs.FileMode) error {
	f.letGo()
	c, creates := f.client, f.flag&os.O_CREATE != 0
	exclusive := creates && f.flag&os.O_EXCL != 0
	follows := f.flag&syscall.O_NOFOLLOW == 0 || strings.HasSuffix(f.name, "/")
	s, err := c.locate(ctx, f.name, following(follows && !exclusive))
	switch {
	case err != nil:
		return err
	case s.exists() && exclusive:
		return syscall.EEXIST
	case s.exists():
		return f.openExisting(ctx, &s.attr)
	case !creates:
		return syscall.ENOENT
	case s.wantsDir:
		return syscall.EISDIR
	}
	f.pin, _, err = c.core.Create(ctx, c.who, s.Dir, s.Name, core.Spec{Mode: unixPermissions(perm), Umask: c.umask})
	if errors.Is(err, syscall.EEXIST) && !exclusive {
		return syscall.ESTALE // another has just made it, so look again
	}
	return err
}

func (f *File) openExisting(ctx context.Context, a *core.Attr) error {
	switch t := a.Type(); {
	case t == core.Symlink:
		return syscall.ELOOP
	case t == core.Directory && (writes(f.flag) || f.flag&os.O_CREATE != 0):
		return syscall.EISDIR
	}
	if _, err := f.openIno(ctx, a.Ino); err != nil || f.flag&os.O_TRUNC == 0 {
		return err
	}
	return f.client.setAttr(ctx, a.Ino, AttrChange{Size: new(int64)})
}

func (f *File) openIno(ctx context.Context, ino core.Ino) (a core.Attr, err error) {
	f.pin, a, err = f.client.core.Open(ctx, ino)
	if err != nil || a.Type() != core.Regular {
		return a, err
	}
	var want core.Permission
	if reads(f.flag) {
		want |= core.MayRead
	}
	if writes(f.flag) {
		want |= core.MayWrite
	}
	return a, f.client.core.PermitOpen(ctx, ino, want, f.flag&os.O_APPEND != 0)
}
