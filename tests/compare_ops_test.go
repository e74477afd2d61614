package tests

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A subject is one tree, seen through a root on each node, with some files open.
type subject struct {
	roots []string
	files [6]*os.File
}

func (s *subject) closeAll() {
	for _, f := range s.files {
		f.Close()
	}
}

// An operation describes its outcome; a failure starts with "!".
type operation struct {
	kind, args string
	run        func(*subject) string
}

func outcome(err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return "!" + errno.Error()
	} else if err != nil {
		return "!" + err.Error()
	}
	return "ok"
}

func digest(p []byte, err error) string {
	if err != nil {
		return outcome(err)
	}
	return fmt.Sprintf("%d bytes, crc %08x", len(p), crc32.ChecksumIEEE(p))
}

func describeStat(st *unix.Stat_t, err error) string {
	if err != nil {
		return outcome(err)
	}
	if st.Mode&unix.S_IFMT == unix.S_IFDIR { // Sizes and link counts differ among local file systems.
		return fmt.Sprintf("mode %o owner %d:%d", st.Mode, st.Uid, st.Gid)
	}
	text := fmt.Sprintf("mode %o owner %d:%d links %d size %d", st.Mode, st.Uid, st.Gid, st.Nlink, st.Size)
	if st.Mtim.Sec < 1e9 { // It was set, not taken from the clock.
		text += fmt.Sprint(" mtime ", st.Mtim)
	}
	return text
}

func describePath(path string) string {
	var st unix.Stat_t
	return describeStat(&st, unix.Lstat(path, &st))
}

func listXattrs(path string) string {
	buf := make([]byte, 4096)
	n, err := unix.Llistxattr(path, buf)
	if err != nil {
		return outcome(err)
	}
	text := "xattrs"
	for _, name := range slices.Sorted(strings.SplitSeq(string(buf[:n]), "\x00")) {
		if strings.HasPrefix(name, "user.") {
			n, err := unix.Lgetxattr(path, name, buf)
			text += fmt.Sprintf(" %s=%s", name, digest(buf[:max(n, 0)], err))
		}
	}
	return text
}

type dice struct {
	*rand.Rand
	sides int
}

func pick[T any](d *dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// name draws from few, so that operations often meet.
func (d *dice) name() string {
	return filepath.Join(pick(d, "", "", "", "d", "d", "e", "d/e"), pick(d, "d", "e", "f", "f", "g", "g", "h\n\xff"))
}

func (d *dice) offset() int64 {
	return pick(d, d.Int64N(100), 4096*d.Int64N(8), d.Int64N(20000), d.Int64N(300000))
}

func (d *dice) data(size int64) []byte {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(d.Uint32()), byte(d.Uint32())}).Read(p) // never fails
	return p
}

func (d *dice) operation() operation {
	if d.IntN(2) == 0 {
		return d.fileOperation()
	}
	return d.pathOperation()
}

func (d *dice) pathOperation() operation {
	side, from, to, n := d.IntN(d.sides), d.name(), d.name(), d.offset()
	op := func(kind string, run func(path, other string) string) operation {
		return operation{kind, fmt.Sprintf("on %d %q %q %d", side, from, to, n), func(s *subject) string {
			return run(filepath.Join(s.roots[side], from), filepath.Join(s.roots[side], to))
		}}
	}
	try := func(kind string, run func(path, other string) error) operation {
		return op(kind, func(path, other string) string { return outcome(run(path, other)) })
	}
	rename := func(kind string, flags uint) operation {
		return try(kind, func(p, o string) error { return unix.Renameat2(unix.AT_FDCWD, p, unix.AT_FDCWD, o, flags) })
	}
	value, attr, times := d.data(n%200), pick(d, "user.a", "user.b"), []unix.Timespec{{Sec: n}, {Sec: n - 50, Nsec: d.Int64N(1e9)}}
	stat := op("lstat", func(p, _ string) string { return describePath(p) })
	return pick(d, stat, stat,
		try("mkdir", func(p, _ string) error { return unix.Mkdir(p, 0o750) }),
		try("rmdir", func(p, _ string) error { return unix.Rmdir(p) }),
		try("unlink", func(p, _ string) error { return unix.Unlink(p) }),
		try("link", unix.Link),
		try("symlink", func(p, _ string) error { return unix.Symlink(filepath.Base(to), p) }),
		rename("rename", 0), rename("rename-noreplace", unix.RENAME_NOREPLACE), rename("exchange", unix.RENAME_EXCHANGE),
		try("truncate", func(p, _ string) error { return unix.Truncate(p, n) }),
		try("append", func(p, _ string) error {
			return workplace{file: p}.with(os.O_WRONLY|os.O_APPEND, func(f *os.File) error {
				_, err := f.Write(value)
				return err
			})
		}),
		try("chmod", func(p, _ string) error { return unix.Chmod(p, uint32(n)&0o7777) }),
		try("chown", func(p, _ string) error { return unix.Lchown(p, int(n%3), int(n%5)) }),
		try("utimes", func(p, _ string) error {
			return unix.UtimesNanoAt(unix.AT_FDCWD, p, times, unix.AT_SYMLINK_NOFOLLOW)
		}),
		try("setxattr", func(p, _ string) error { return unix.Lsetxattr(p, attr, value, int(n%3)) }),
		try("removexattr", func(p, _ string) error { return unix.Lremovexattr(p, attr) }),
		op("xattrs", func(p, _ string) string { return listXattrs(p) }),
		op("read-whole", func(p, _ string) string { return digest(os.ReadFile(p)) }),
		op("readlink", func(p, _ string) string {
			target, err := os.Readlink(p)
			return digest([]byte(target), err)
		}),
		op("readdir", func(p, _ string) string {
			entries, err := os.ReadDir(filepath.Dir(p))
			return outcome(err) + fmt.Sprint(entries)
		}),
	)
}

func (d *dice) fileOperation() operation {
	slot, at, data := d.IntN(len(subject{}.files)), d.offset(), d.data(1+d.offset()/4)
	size := int64(len(data))
	op := func(kind string, run func(fd int) string) operation {
		return operation{kind, fmt.Sprintf("file %d at %d size %d", slot, at, size), func(s *subject) string {
			if s.files[slot] == nil {
				return "!not open"
			}
			return run(int(s.files[slot].Fd()))
		}}
	}
	allocate := func(kind string, mode uint32) operation {
		return op(kind, func(fd int) string { return outcome(unix.Fallocate(fd, mode, at, size)) })
	}
	write := op("pwrite", func(fd int) string {
		n, err := unix.Pwrite(fd, data, at)
		return outcome(err) + fmt.Sprint(n)
	})
	read := op("pread", func(fd int) string {
		buf := make([]byte, size)
		n, err := unix.Pread(fd, buf, at)
		return digest(buf[:max(n, 0)], err)
	})
	return pick(d, d.open(slot), d.open(slot), d.open(slot), write, write, write, read, read, read,
		allocate("allocate", 0), allocate("punch", unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE),
		op("ftruncate", func(fd int) string { return outcome(unix.Ftruncate(fd, at)) }),
		op("fstat", func(fd int) string {
			var st unix.Stat_t
			return describeStat(&st, unix.Fstat(fd, &st))
		}),
		op("lseek", func(fd int) string {
			end, err := unix.Seek(fd, 0, io.SeekEnd)
			return outcome(err) + fmt.Sprint(end)
		}),
		op("sendfile", func(fd int) string {
			return digest(throughPipe(func(pipe int) (int, error) { return unix.Sendfile(pipe, fd, new(at), maxTail) }))
		}),
		// With no stat before it, so the kernel has had no reason to ask for the size.
		op("load", func(fd int) string { return digest(readMapped(fd, at)) }),
		op("mmap", func(fd int) string { return throughMapping(fd, at, data) }),
	)
}

// open puts a regular file in a slot. The slots take turns among the sides.
func (d *dice) open(slot int) operation {
	name := d.name()
	flags := pick(d, os.O_RDONLY, os.O_RDWR, os.O_RDWR|os.O_CREATE, os.O_RDWR|os.O_CREATE, os.O_RDWR|os.O_CREATE|os.O_EXCL,
		os.O_WRONLY|os.O_CREATE|os.O_APPEND, os.O_RDWR|os.O_TRUNC)
	return operation{"open", fmt.Sprintf("file %d %q flags %#x", slot, name, flags), func(s *subject) string {
		path := filepath.Join(s.roots[slot%d.sides], name)
		fd, err := unix.Open(path, flags|unix.O_CLOEXEC, 0o644)
		if err != nil {
			return outcome(err)
		}
		s.files[slot].Close()
		s.files[slot] = os.NewFile(uintptr(fd), path)
		if info, err := s.files[slot].Stat(); err == nil && info.IsDir() {
			s.files[slot].Close()
			s.files[slot] = nil
		}
		return "ok"
	}}
}

// throughMapping reads a whole file through a shared mapping, and writes into it.
func throughMapping(fd int, at int64, data []byte) string {
	var st unix.Stat_t
	if err := unix.Fstat(fd, &st); err != nil {
		return outcome(err)
	}
	mapped, err := unix.Mmap(fd, 0, int(st.Size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return outcome(err)
	}
	seen := digest(mapped, nil)
	copy(mapped[at%st.Size:], data)
	return seen + outcome(unix.Munmap(mapped))
}
