package localtree

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Apply implements tree.Tree.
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
	case ch.Verb == tree.Remove && ch.IsDir():
		return unix.Unlinkat(dir, name, unix.AT_REMOVEDIR)
	case ch.Verb == tree.Remove:
		return unix.Unlinkat(dir, name, 0)
	case ch.Verb == tree.Update:
		return setMetaAt(dir, name, &ch.Entry, ch.Ino)
	case ch.Type() == format.Directory:
		return unix.Mkdirat(dir, name, ch.Mode&0o7777)
	}
	if err := checkTemps(dir); err != nil {
		return err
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

var errAppendOnly = fmt.Errorf("%w: its directory is append-only, and would keep a temporary file for good", unix.EPERM)

// checkTemps refuses a directory from which a temporary name could be neither renamed nor removed.
func checkTemps(dir int) error {
	var st unix.Statx_t
	if unix.Statx(dir, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, 0, &st) == nil && st.Attributes&unix.STATX_ATTR_APPEND != 0 {
		return errAppendOnly
	}
	return nil
}

// makeTemp makes the file of a change, of any type but a directory, under a temporary name.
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

// noteWritten has Sync flush the file system of a directory.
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

// Sync implements tree.Tree. It covers what an earlier run left in memory, too.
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
