package localtree

import (
	"cmp"
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/fs/acl"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A attrError is an attribute that could not be kept. The file is copied without it, and reported.
type attrError struct{ error }

func (b attrError) Unwrap() error { return b.error }

func isFatal(err error) bool {
	_, minor := errors.AsType[attrError](err)
	return err != nil && !minor
}

// Apply implements Tree.
func (l *Tree) Apply(changes []tree.Change, data []byte) ([]error, error) {
	c := cursor{Tree: l}
	defer c.close()
	errs := make([]error, len(changes))
	for i := range changes {
		errs[i] = c.apply(&changes[i], data)
	}
	return errs, nil
}

func (c *cursor) apply(ch *tree.Change, data []byte) error {
	dir, name, err := c.seek(ch.Path)
	if err != nil {
		return err
	}
	c.noteWritten(dir)
	switch {
	case ch.Verb == tree.Remove:
		return unix.Unlinkat(dir, name, 0)
	case ch.Verb == tree.Update:
		return setMetaAt(dir, name, &ch.Entry, ch.Ino)
	case ch.Type() == format.Directory:
		return unix.Mkdirat(dir, name, ch.Mode&0o7777)
	}
	temp := tree.UniqueTempName(name)
	if err = c.makeTemp(dir, temp, name, ch, data); !isFatal(err) {
		err = cmp.Or(unix.Renameat(dir, temp, dir, name), err)
	}
	if err != nil || ch.Verb == tree.Link { // a rename onto the same inode does nothing
		_ = unix.Unlinkat(dir, temp, 0) // it may not exist
	}
	return err
}

func (c *cursor) makeTemp(dir int, temp, name string, ch *tree.Change, data []byte) (err error) {
	switch {
	case ch.Verb == tree.Link:
		first := cursor{Tree: c.Tree}
		defer first.close()
		from, old, err := first.seek(ch.Target)
		if err != nil {
			return err
		}
		if exists(dir, name) {
			// A new file has not been flushed, and is about to take the name of one that has.
			if err := flushIfRegular(from, old); err != nil {
				return err
			}
		}
		return unix.Linkat(from, old, dir, temp, 0)
	case ch.Type() == format.Regular:
		return writeTemp(dir, temp, name, ch, data)
	case ch.Type() == format.Symlink:
		err = unix.Symlinkat(ch.Target, dir, temp)
	default:
		err = unix.Mknodat(dir, temp, ch.Mode&unix.S_IFMT|0o600, int(ch.Rdev))
	}
	if err != nil {
		return err
	}
	return setMetaAt(dir, temp, &ch.Entry, 0)
}

func writeTemp(dir int, temp, name string, ch *tree.Change, data []byte) (err error) {
	fd, err := unix.Openat(dir, temp, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(unix.Close(fd), err) }()
	sparse := tree.LengthOf(ch.Runs) < ch.Size
	if err = writeRuns(fd, ch.Runs, data[ch.At:]); err == nil && sparse {
		err = unix.Ftruncate(fd, int64(ch.Size))
	}
	if err != nil {
		return err
	}
	// A power cut leaves a new file short, which the next run sees. It could leave
	// one with holes at its full size, or a replacement with nothing in it.
	if err = setMeta(fd, &ch.Entry); !isFatal(err) && (sparse || exists(dir, name)) {
		err = cmp.Or(unix.Fsync(fd), err)
	}
	return err
}

func flushIfRegular(dir int, name string) error {
	var st unix.Stat_t
	if err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil || st.Mode&unix.S_IFMT != unix.S_IFREG {
		return err
	}
	fd, err := openToRead(dir, name, 0)
	if errors.Is(err, unix.EACCES) {
		unix.Sync() // its mode lets no one but root open it
		return nil
	}
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	return unix.Fsync(fd)
}

func exists(dir int, name string) bool {
	return !errors.Is(unix.Fstatat(dir, name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW), unix.ENOENT)
}

func writeRuns(fd int, runs []format.Run, data []byte) error {
	return tree.EachRun(runs, data, func(p []byte, offset uint64) error { return fullIO(unix.Pwrite, fd, p, offset) })
}

// setMetaAt requires the name to have the entry's type and, unless that is 0, an inode number.
func setMetaAt(dir int, name string, e *tree.Entry, ino uint64) error {
	fd, err := unix.Openat(dir, name, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return err
	}
	if format.FileType(st.Mode&unix.S_IFMT) != e.Type() || ino != 0 && st.Ino != ino {
		return tree.ErrReplaced
	}
	return setMeta(fd, e)
}

// setMeta goes in the order in which no step undoes another. The time, which marks a file as whole, is last.
func setMeta(fd int, e *tree.Entry) error {
	path, mode := procPath(fd), e.Mode&0o7777
	owned := os.NewSyscallError("keep its owner", unix.Fchownat(fd, "", int(int32(e.UID)), int(int32(e.GID)), unix.AT_EMPTY_PATH))
	if owned != nil {
		mode &^= unix.S_ISUID | unix.S_ISGID
	}
	tagged := setXattrs(path, e)
	if tagged != nil && tree.HasXattr(e.Xattrs, acl.AccessName) {
		mode &^= unix.S_IRWXG // they are the ACL's mask, which may allow more than the group had
	}
	var moded error
	if e.Type() != format.Symlink {
		moded = os.NewSyscallError("keep its mode", unix.Chmod(path, mode))
	}
	atime, _ := unix.TimeToTimespec(e.Atime.Time()) // it fails only where times have 32 bits
	mtime, _ := unix.TimeToTimespec(e.Mtime.Time())
	timed := os.NewSyscallError("keep its times", unix.UtimesNano(path, []unix.Timespec{atime, mtime}))
	if err := cmp.Or(owned, tagged, moded, timed); err != nil {
		return attrError{err}
	}
	return nil
}

func setXattrs(path string, e *tree.Entry) error {
	had, err := readXattrs(path, unix.Listxattr, unix.Getxattr)
	if err != nil || slices.EqualFunc(had, e.Xattrs, tree.SameXattr) {
		return err
	}
	if e.Type() != format.Symlink {
		_ = unix.Chmod(path, 0o700) // a user needs it writable; if it fails, so does what follows
	}
	for _, x := range had {
		if !tree.HasXattr(e.Xattrs, x.Name) && x.Name != "security.selinux" && (os.Geteuid() == 0 || !tree.IsPrivilegedXattr(x.Name)) {
			err = cmp.Or(err, unix.Removexattr(path, x.Name))
		}
	}
	for _, x := range slices.Backward(e.Xattrs) { // the ACL, which sets the mode, after the user's
		err = cmp.Or(err, unix.Setxattr(path, x.Name, x.Value, 0))
	}
	return os.NewSyscallError("keep its xattrs", err)
}

func (l *Tree) noteWritten(dir int) {
	var st unix.Stat_t
	if unix.Fstat(dir, &st) != nil {
		return // nothing can be written there either
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if fd, noted := l.written[st.Dev]; !noted || fd < 0 {
		l.written[st.Dev], _ = unix.Openat(dir, ".", unix.O_RDONLY|unix.O_CLOEXEC, 0) // Sync copes with -1
	}
}

// Sync implements Tree. It covers what an earlier run left in memory, too.
func (l *Tree) Sync() (err error) {
	l.noteWritten(l.root)
	for _, fd := range l.written {
		if fd < 0 {
			unix.Sync()
		} else {
			err = cmp.Or(err, unix.Syncfs(fd))
		}
	}
	return err
}
