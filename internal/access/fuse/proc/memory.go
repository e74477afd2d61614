package proc

import (
	"bytes"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/volume/format"
)

// Addresses are a run of another process's memory.
type Addresses struct{ Start, End uint64 }

// A Mapping is a run of memory that shows a file, from an offset on.
type Mapping struct {
	Addresses
	Ino    format.Ino
	Offset uint64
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

// SharedMappings returns the mappings through which the thread can store into the files of a device.
func (t Thread) SharedMappings(major, minor uint32) (found []Mapping) {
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
			found = append(found, Mapping{Addresses{q.start, q.end}, format.Ino(q.ino), q.offset})
		}
	}
}

// ReadBuffers returns where the thread's read will put some bytes of its file, in order. It returns nothing if that is not known.
func (t Thread) ReadBuffers(offset, length uint64) (parts []Addresses) {
	c := t.systemCall()
	var buffers []Addresses
	switch c.number {
	case unix.SYS_READ, unix.SYS_PREAD64:
		buffers = []Addresses{{c.args[1], c.args[1] + c.args[2]}}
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
		skipped := min(skip, b.End-b.Start)
		taken := min(length, b.End-b.Start-skipped)
		parts = append(parts, Addresses{b.Start + skipped, b.Start + skipped + taken})
		skip, length = skip-skipped, length-taken
	}
	return parts
}

// vectors reads an array of struct iovec in the thread's memory.
func (t Thread) vectors(address, count uint64) (buffers []Addresses) {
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
		buffers = append(buffers, Addresses{v.base, v.base + v.length})
	}
	return buffers
}

// position returns a descriptor's offset, which a read moves only as it returns.
func (t Thread) position(fd uint64) (offset uint64, known bool) {
	_, err := fmt.Fscanf(bytes.NewReader(t.read(fmt.Sprint("fdinfo/", uint32(fd)))), "pos: %d", &offset)
	return offset, err == nil
}
