package fuse

import (
	"bytes"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/volume/format"
)

// addresses are a run of another process's memory.
type addresses struct{ start, end uint64 }

// A mapping shows a file from an offset on.
type mapping struct {
	addresses
	ino    format.Ino
	offset uint64
}

// mapQuery is the argument of PROCMAP_QUERY, an ioctl of Linux 6.11.
type mapQuery struct {
	size, flags, address uint64
	start, end           uint64
	_                    [2]uint64
	offset, ino          uint64
	major, minor         uint32
	_                    [3]uint64
}

const (
	procmapQuery = 0xc0686611
	// nextStorable asks for the next mapping of a file that is writable and shared.
	nextStorable = 0x10 | 0x20 | 0x02 | 0x08
	// maxVectors is IOV_MAX.
	maxVectors = 1024
)

// sharedMappings returns those through which the thread can store into the files of a device.
func (t thread) sharedMappings(major, minor uint32) (found []mapping) {
	fd, err := unix.Open(fmt.Sprintf("/proc/%d/maps", t), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer unix.Close(fd)
	for q := (mapQuery{}); ; {
		q = mapQuery{size: uint64(unsafe.Sizeof(q)), flags: nextStorable, address: q.end}
		if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), procmapQuery, uintptr(unsafe.Pointer(&q))); errno != 0 {
			return found
		}
		if q.major == major && q.minor == minor {
			found = append(found, mapping{addresses{q.start, q.end}, format.Ino(q.ino), q.offset})
		}
	}
}

// readBuffers returns where the thread's read will put some bytes of its file, in order. It returns nothing if that is not known.
func (t thread) readBuffers(offset, length uint64) (parts []addresses) {
	c := t.systemCall()
	var buffers []addresses
	switch c.number {
	case unix.SYS_READ, unix.SYS_PREAD64:
		buffers = []addresses{{c.args[1], c.args[1] + c.args[2]}}
	case unix.SYS_READV, unix.SYS_PREADV, unix.SYS_PREADV2:
		buffers = t.vectors(c.args[1], c.args[2])
	default:
		return nil
	}
	first, known := c.args[3], true
	if c.number == unix.SYS_READ || c.number == unix.SYS_READV || int64(first) == -1 {
		first, known = t.position(c.args[0])
	}
	if !known || first > offset {
		return nil
	}
	skip := offset - first
	for _, b := range buffers {
		skipped := min(skip, b.end-b.start)
		taken := min(length, b.end-b.start-skipped)
		parts = append(parts, addresses{b.start + skipped, b.start + skipped + taken})
		skip, length = skip-skipped, length-taken
	}
	return parts
}

// vectors reads an array of struct iovec in the thread's memory.
func (t thread) vectors(address, count uint64) (buffers []addresses) {
	if count == 0 || count > maxVectors {
		return nil
	}
	vectors := make([]struct{ base, length uint64 }, count)
	size := int(count) * int(unsafe.Sizeof(vectors[0]))
	local := unix.Iovec{Base: (*byte)(unsafe.Pointer(&vectors[0]))}
	local.SetLen(size)
	if n, _ := unix.ProcessVMReadv(int(t), []unix.Iovec{local}, []unix.RemoteIovec{{Base: uintptr(address), Len: size}}, 0); n != size {
		return nil
	}
	for _, v := range vectors {
		buffers = append(buffers, addresses{v.base, v.base + v.length})
	}
	return buffers
}

// position returns a descriptor's offset, which a read moves only as it returns.
func (t thread) position(fd uint64) (offset uint64, known bool) {
	_, err := fmt.Fscanf(bytes.NewReader(t.read(fmt.Sprint("fdinfo/", uint32(fd)))), "pos: %d", &offset)
	return offset, err == nil
}
