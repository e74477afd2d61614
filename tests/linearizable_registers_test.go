package tests

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A register is a file that holds one number. Zero is "absent". It can be read and written in several ways.
type register struct {
	name   string
	reads  []func(registerFile) (int, error)
	writes []func(registerFile, int) error
	// unasked are the reads that the kernel can answer with no request, even when it has no attributes.
	unasked []func(registerFile) (int, error)
	// adds says that a write adds one to the number.
	adds bool
}

// A registerFile is a register as one thread has it. Each of its descriptors and its mapping are from before the history.
type registerFile struct {
	path                     string
	reader, writer, appender *os.File
	word                     *atomic.Uint64 // the start of a shared mapping
}

func statOf[T uint32 | int64](field func(*unix.Stat_t) T) func(registerFile) (int, error) {
	return func(f registerFile) (int, error) {
		var st unix.Stat_t
		err := unix.Stat(f.path, &st)
		return int(field(&st)), err
	}
}

func lengthOf(read reader) func(registerFile) (int, error) {
	return func(f registerFile) (int, error) {
		got, err := read(f.reader, nil, 0)
		return len(got), err
	}
}

var sizeReads = []func(registerFile) (int, error){
	statOf(func(st *unix.Stat_t) int64 { return st.Size }), lengthOf(readers["read"]),
	func(f registerFile) (int, error) {
		end, err := f.reader.Seek(0, io.SeekEnd)
		return int(end), err
	},
}

var spliced = one(lengthOf(readers["splice"]))

func one[T any](way T) []T { return []T{way} }

func truncateTo(f registerFile, v int) error { return os.Truncate(f.path, int64(v)) }
func readText(f registerFile) (int, error)   { return readNumber(f.path) }

// registers cover what the kernel caches: attributes, sizes, names and pages.
var registers = []register{
	{name: "owner", reads: one(statOf(func(st *unix.Stat_t) uint32 { return st.Uid })), writes: one(func(f registerFile, v int) error {
		return os.Chown(f.path, v, -1)
	})},
	{name: "size", reads: sizeReads, unasked: spliced, writes: one(truncateTo)},
	{name: "appended", reads: sizeReads, unasked: spliced, adds: true, writes: one(func(f registerFile, _ int) error {
		_, err := f.appender.WriteString("x")
		return err
	})},
	{name: "overwritten", reads: one(readText), writes: one(func(f registerFile, v int) error { return writeNumber(f.path, v, 0) })},
	{name: "replaced", reads: one(readText), writes: one(func(f registerFile, v int) error {
		fresh := fmt.Sprint(f.path, ".", v)
		if err := writeNumber(fresh, v, os.O_CREATE); err != nil {
			return err
		}
		return os.Rename(fresh, f.path)
	})},
	{name: "xattr", reads: one(func(f registerFile) (int, error) {
		buf := make([]byte, 20)
		n, err := unix.Getxattr(f.path, "user.n", buf)
		if err != nil {
			return 0, err
		}
		return strconv.Atoi(string(buf[:n]))
	}), writes: one(func(f registerFile, v int) error { return unix.Setxattr(f.path, "user.n", []byte(strconv.Itoa(v)), 0) })},
	{name: "mapped", reads: []func(registerFile) (int, error){
		func(f registerFile) (int, error) { return int(f.word.Load()), nil },
		func(f registerFile) (int, error) {
			var word [8]byte
			_, err := f.writer.ReadAt(word[:], 0)
			return int(binary.NativeEndian.Uint64(word[:])), err
		},
	}, writes: []func(registerFile, int) error{
		func(f registerFile, v int) error {
			f.word.Store(uint64(v))
			return nil
		},
		func(f registerFile, v int) error {
			_, err := f.writer.WriteAt(binary.NativeEndian.AppendUint64(nil, uint64(v)), 0)
			return err
		},
	}},
}

// open returns a register's file, and what closes it.
func (r register) open(n *node, dir string) (registerFile, func()) {
	name := dir + "/" + r.name
	f := registerFile{path: n.path(name)}
	switch r.name {
	case "size", "appended":
		f.reader, f.appender = n.open(name, os.O_RDONLY), n.open(name, os.O_WRONLY|os.O_APPEND)
		return f, func() { n.c.must(errors.Join(f.reader.Close(), f.appender.Close())) }
	case "mapped":
		f.writer = n.open(name, os.O_RDWR)
		mapped, err := unix.Mmap(int(f.writer.Fd()), 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		n.c.must(err)
		f.word = (*atomic.Uint64)(unsafe.Pointer(&mapped[0]))
		return f, func() { n.c.must(errors.Join(unix.Munmap(mapped), f.writer.Close())) }
	}
	return f, func() {}
}

// prepare makes a register's file, holding 0.
func (r register) prepare(n *node, dir string) {
	if r.adds {
		n.write(dir+"/"+r.name, "")
		return
	}
	n.c.must(writeNumber(n.path(dir, r.name), 0, os.O_CREATE))
	f, done := r.open(n, dir)
	defer done()
	n.c.must(r.writes[0](f, 0))
}

func readNumber(path string) (int, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(string(text))
}

func writeNumber(path string, v, flags int) error {
	f, err := os.OpenFile(path, os.O_WRONLY|flags, 0o644)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(f, "%09d", v)
	return errors.Join(err, f.Close())
}
