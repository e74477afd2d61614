package localtree

import (
	"errors"
	"io"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/admin/transfer/tree"
	"github.com/scout-archive/scout/internal/volume/format"
)

var errNoProc = errors.New("its attributes could not be read; is /proc mounted?")

// A Tree is a directory of any file system, used with this process's rights.
type Tree struct {
	root     int
	partials tree.Handles[*partialFile]

	mu sync.Mutex // guards written while changes are being made
	// written has a descriptor in each file system that has been changed, or -1 if none could be opened.
	written map[uint64]int
}

// Open opens a directory as a tree.
func Open(dir string) (*Tree, error) {
	root, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	return &Tree{root: root, written: map[uint64]int{}}, err
}

// Close releases the tree's descriptors.
func (l *Tree) Close() error {
	for _, fd := range l.written {
		unix.Close(fd)
	}
	return unix.Close(l.root)
}

// openDir goes down a name at a time, so that no symlink is followed, whenever it appears.
func (l *Tree) openDir(dir string) (int, error) {
	const flags = unix.O_PATH | unix.O_DIRECTORY | unix.O_NOFOLLOW | unix.O_CLOEXEC
	if dir == "" {
		return unix.FcntlInt(uintptr(l.root), unix.F_DUPFD_CLOEXEC, 0)
	}
	at := l.root
	for name := range strings.SplitSeq(dir, "/") {
		next, err := unix.Openat(at, name, flags, 0)
		if at != l.root {
			unix.Close(at)
		}
		at = next
		if err != nil {
			return -1, err
		}
	}
	return at, nil
}

// A cursor keeps the directory of the last path open.
type cursor struct {
	*Tree
	dir  string
	fd   int
	open bool
}

// seek returns a path's last name and its directory, which is open until the next seek or close.
func (c *cursor) seek(path string) (dir int, name string, err error) {
	parent, name := tree.Split(path)
	if name == "" {
		name = "."
	}
	if !c.open || parent != c.dir {
		c.close()
		c.fd, err = c.openDir(parent)
		c.dir, c.open = parent, err == nil
	}
	return c.fd, name, err
}

func (c *cursor) close() {
	if c.open {
		unix.Close(c.fd)
	}
	c.open = false
}

// openToRead leaves the access time alone where it may, and does not wait for a FIFO that was swapped in.
func openToRead(dir int, name string, flags int) (int, error) {
	flags |= unix.O_RDONLY | unix.O_NOFOLLOW | unix.O_NONBLOCK | unix.O_NOCTTY | unix.O_CLOEXEC
	fd, err := unix.Openat(dir, name, flags|unix.O_NOATIME, 0)
	if errors.Is(err, unix.EPERM) {
		return unix.Openat(dir, name, flags, 0)
	}
	return fd, err
}

func (l *Tree) openToList(dir string) (int, error) {
	c := cursor{Tree: l}
	defer c.close()
	parent, name, err := c.seek(dir)
	if err != nil {
		return -1, err
	}
	return openToRead(parent, name, unix.O_DIRECTORY)
}

// ListPaths implements tree.Tree.
func (l *Tree) ListPaths(dir string, each func([]string)) error {
	fd, err := l.openToList(dir)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var page []string
	err = eachName(fd, func(name string) {
		page = append(page, tree.Join(dir, name))
		if len(page) == tree.PageEntries {
			each(page)
			page = nil
		}
	})
	if len(page) > 0 {
		each(page)
	}
	return err
}

// List implements tree.Tree.
func (l *Tree) List(dir, prefix string, each func([]tree.Entry)) error {
	fd, err := l.openToList(dir)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var page []tree.Entry
	size := 0
	err = eachName(fd, func(name string) {
		if !strings.HasPrefix(name, prefix) {
			return
		}
		if e := describe(fd, name, tree.Join(dir, name)); !e.IsAbsent() {
			page = append(page, e)
			size += e.WireSize()
		}
		if len(page) == tree.PageEntries || size >= tree.PageBytes {
			each(page)
			page, size = nil, 0
		}
	})
	if len(page) > 0 {
		each(page)
	}
	return err
}

func eachName(dir int, visit func(string)) error {
	for buf := make([]byte, 8<<10); ; {
		n, err := unix.Getdents(dir, buf)
		if err != nil || n == 0 {
			return err
		}
		_, _, names := unix.ParseDirent(buf[:n], -1, nil)
		for _, name := range names {
			visit(name)
		}
	}
}

// Stat implements tree.Tree.
func (l *Tree) Stat(paths []string) ([]tree.Entry, error) {
	c := cursor{Tree: l}
	defer c.close()
	return tree.StatPage(paths, func(path string) tree.Entry {
		dir, name, err := c.seek(path)
		if err != nil {
			return tree.Entry{Path: path, Err: err}
		}
		return describe(dir, name, path)
	}), nil
}

func stampOf(st *unix.Stat_t) tree.Stamp {
	at := func(t unix.Timespec) tree.Time {
		sec, nsec := t.Unix()
		return tree.Time{Sec: sec, Nsec: nsec}
	}
	return tree.Stamp{Ino: st.Ino, Size: uint64(st.Size), Mtime: at(st.Mtim), Ctime: at(st.Ctim)}
}

func describe(dir int, name, path string) tree.Entry {
	var st unix.Stat_t
	if err := unix.Fstatat(dir, name, &st, unix.AT_SYMLINK_NOFOLLOW); err != nil {
		return tree.Entry{Path: path, Err: err}
	}
	e := tree.Entry{Path: path, Stamp: stampOf(&st), Dev: st.Dev, Mode: st.Mode, UID: st.Uid, GID: st.Gid, Nlink: uint32(st.Nlink), Rdev: uint32(st.Rdev)}
	e.Atime.Sec, e.Atime.Nsec = st.Atim.Unix()
	var err error
	if e.Type() == format.Symlink {
		buf := make([]byte, unix.PathMax)
		var n int
		n, err = unix.Readlinkat(dir, name, buf)
		e.Target = string(buf[:max(n, 0)])
	}
	if err == nil {
		e.Xattrs, err = readXattrs(procPath(dir)+"/"+name, unix.Llistxattr, unix.Lgetxattr)
	}
	if errors.Is(err, unix.ENOENT) && exists(dir, name) {
		err = errNoProc // or else the file would pass for absent
	}
	e.Err = err
	return e
}

// fullIO repeats pread or pwrite until all of p is done.
func fullIO(call func(int, []byte, int64) (int, error), fd int, p []byte, offset uint64) error {
	for len(p) > 0 {
		n, err := call(fd, p, int64(offset))
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return io.ErrUnexpectedEOF
		}
		p, offset = p[n:], offset+uint64(n)
	}
	return nil
}
