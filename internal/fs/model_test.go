package fs_test

import (
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

// An entry is an inode of the naive file system that the real one is compared with.
type entry struct {
	ino      format.Ino
	kind     format.FileType
	data     []byte // or a symlink's target
	children map[string]*entry
	xattrs   map[string]string
	links    uint32
}

func newEntry(ino format.Ino, kind format.FileType) *entry {
	return &entry{ino: ino, kind: kind, children: map[string]*entry{}, xattrs: map[string]string{}, links: 1}
}

func (e *entry) isDir() bool { return e.kind == format.Directory }

func (e *entry) nlink() uint32 {
	n := e.links
	for _, child := range e.children {
		if child.isDir() {
			n++
		}
	}
	if e.isDir() {
		n++
	}
	return n
}

func (e *entry) contains(o *entry) bool {
	for _, child := range e.children {
		if child.contains(o) {
			return true
		}
	}
	return e == o
}

func (e *entry) resize(size int) {
	e.data = append(slices.Clone(e.data[:min(size, len(e.data))]), make([]byte, max(0, size-len(e.data)))...)
}

func (e *entry) write(p []byte, offset int) {
	e.resize(max(len(e.data), offset+len(p)))
	copy(e.data[offset:], p)
}

func (e *entry) allocate(a fs.Allocation) {
	from, to := int(a.Offset), int(a.Offset+a.Length)
	if a.Zero {
		clear(e.data[min(from, len(e.data)):min(to, len(e.data))])
	}
	if !a.KeepSize {
		e.resize(max(len(e.data), to))
	}
}

// removable says why a name of e cannot be removed or replaced.
func (e *entry) removable(asDir bool) error {
	switch {
	case e == nil:
		return syscall.ENOENT
	case e.isDir() && !asDir:
		return syscall.EISDIR
	case !e.isDir() && asDir:
		return syscall.ENOTDIR
	case len(e.children) > 0:
		return syscall.ENOTEMPTY
	}
	return nil
}

// A place is a name in a directory.
type place struct {
	dir  *entry
	name string
}

func (p place) entry() *entry     { return p.dir.children[p.name] }
func (p place) real() inode.Place { return inode.Place{Dir: p.dir.ino, Name: p.name} }

func (p place) vacant() error {
	if p.entry() != nil {
		return syscall.EEXIST
	}
	return nil
}

func renameError(from, to place, mode fs.RenameMode) error {
	src, dst := from.entry(), to.entry()
	switch {
	case src == nil, dst == nil && mode == fs.RenameExchange:
		return syscall.ENOENT
	case dst != nil && mode == fs.RenameNoReplace:
		return syscall.EEXIST
	case src == dst:
		return nil
	case src.contains(to.dir), dst != nil && mode == fs.RenameExchange && dst.contains(from.dir):
		return syscall.EINVAL
	case dst == nil || mode == fs.RenameExchange:
		return nil
	case dst.contains(from.dir):
		return syscall.ENOTEMPTY
	}
	return dst.removable(src.isDir())
}
