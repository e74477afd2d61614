package fusedev

import (
	"os"
	"sync/atomic"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/uring"
)

const (
	commandRegister       = 1
	commandCommitAndFetch = 2

	// entryCapacity has room for the longest request, and for the longest reply to an ioctl.
	entryCapacity = requestSize + 2*smallSize
	hugePageSize  = 2 << 20
	// maxRoomy is how many entries may keep the memory for long requests.
	maxRoomy = 24
)

// entryHeader is the kernel's struct fuse_uring_req_header.
type entryHeader struct {
	// message is the header of the request, and then that of its reply.
	message [128]byte
	// fixed is the part of a request that follows its header and has a fixed size.
	fixed       [128]byte
	_           uint64
	commitID    uint64
	payloadSize uint32
	_           [3]uint32
}

// A ringEntry carries one request at a time, and its reply. The kernel keeps
// their headers apart from the rest, so the entry joins and parts them for the Handler.
type ringEntry struct {
	queue *ringQueue
	// memory is outside Go's heap. It begins with the header and the vectors.
	memory  []byte
	payload int // where that starts, on the boundary of a huge page
	header  *entryHeader
	command uring.Command
	// small takes the request or its reply, whichever leaves the payload to the other.
	small *buffer

	// last is the request that was answered last, and touched how much of the payload has been used.
	last    requestID
	touched int
	// roomy is set if the payload keeps its memory, in a huge page if the kernel has one.
	roomy bool
	// needsProbe is set until the entry has first been armed, unless it is its queue's first.
	needsProbe bool
}

// A requestID says which request of which thread is meant.
type requestID struct {
	thread uint32
	unique uint64
}

func newRingEntry(q *ringQueue) (*ringEntry, error) {
	memory, err := unix.Mmap(-1, 0, 2*hugePageSize+os.Getpagesize(), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	page := os.Getpagesize()
	payload := page + int(-uintptr(unsafe.Pointer(&memory[page]))%hugePageSize)
	e := &ringEntry{queue: q, memory: memory, payload: payload, header: (*entryHeader)(unsafe.Pointer(&memory[0])), small: newBuffer(smallSize)}
	headerSize := int(unsafe.Sizeof(entryHeader{}))
	vectors := unsafe.Slice((*unix.Iovec)(unsafe.Pointer(&memory[headerSize])), 2)
	vectors[0].Base = &memory[0]
	vectors[0].SetLen(headerSize)
	vectors[1].Base = &memory[payload]
	vectors[1].SetLen(entryCapacity)
	e.command = uring.Command{Code: commandRegister, Vectors: vectors}
	host.PutUint16(e.command.Argument[16:], uint16(q.cpu))
	return e, nil
}

// arm queues the command that hands the entry to the kernel, with the reply that it holds.
func (e *ringEntry) arm(ring *uring.Ring, device int, tag uint64) error {
	e.command.Device = device
	return ring.Command(&e.command, tag)
}

func (e *ringEntry) holdsProbe() bool { return request(e.header.message[:]).opcode() == opNotifyReply }

// unopenedFile returns the regular file that the request opens or truncates, if it does.
func (e *ringEntry) unopenedFile() (node uint64, found bool) {
	const setsSize = 1 << 3
	kind := request(e.header.message[:]).opcode()
	return host.Uint64(e.header.message[nodeOffset:]), kind == opOpen || kind == opSetAttr && host.Uint32(e.header.fixed[:])&setsSize != 0
}

// holdsReadAhead reports whether the request is a long read for the page cache, whose caller may still be running.
func (e *ringEntry) holdsReadAhead() bool {
	const size, flags, direct = 16, 20, 1 << 1 // only direct reads name their lock owner
	read := e.header.fixed[:]
	return request(e.header.message[:]).opcode() == opRead && host.Uint32(read[size:]) >= longIO && host.Uint32(read[flags:])&direct == 0
}

// answer replaces the entry's request with its reply. It returns when the handler began.
func (e *ringEntry) answer(to *responder) (began time.Duration) {
	h := e.header
	length, payloadSize := int(host.Uint32(h.message[:])), int(h.payloadSize)
	r := request(e.memory[e.payload+payloadSize-length:][:length])
	copy(r, h.message[:inHeaderSize])
	copy(r[inHeaderSize:length-payloadSize], h.fixed[:])
	e.last = requestID{}
	e.command.Code = commandCommitAndFetch
	host.PutUint64(e.command.Argument[8:], h.commitID)

	inPlace := e.memory[e.payload-outHeaderSize:][:outHeaderSize+entryCapacity]
	reply := inPlace
	switch {
	case length <= smallSize:
		r = append(e.small.forRequest()[:0], r...)
	case r.replySize() == 0:
		reply = e.small.forReply()
	default:
		r = append(request(nil), r...)
	}
	if r.replySize() >= longIO || payloadSize >= longIO {
		e.becomeRoomy()
	}
	began = to.now()
	n := 0
	if r.opcode() != opNotifyReply {
		n = to.handle(r, reply)
		to.countOp(r.opcode(), began, errnoOf(reply))
		e.last = requestID{r.thread(), r.unique()}
	}
	if n == 0 {
		n = finishReply(reply, r, 0, 0) // only an answer gives the entry back
	}
	if &reply[0] != &inPlace[0] {
		copy(inPlace, reply[:n])
	}
	copy(h.message[:], inPlace[:outHeaderSize])
	h.payloadSize = uint32(n - outHeaderSize)
	e.touched = max(e.touched, payloadSize, n)
	return began
}

// roomyEntries counts those of the process.
var roomyEntries atomic.Int32

// becomeRoomy makes long requests quicker: the kernel and the device then have one page to deal with, not hundreds.
func (e *ringEntry) becomeRoomy() {
	if e.roomy || roomyEntries.Load() >= maxRoomy {
		return
	}
	roomyEntries.Add(1)
	e.roomy = true
	payload := e.memory[e.payload:][:hugePageSize]
	if unix.Madvise(payload, unix.MADV_HUGEPAGE) == nil {
		_ = unix.Madvise(payload, unix.MADV_COLLAPSE) // only a hint
	}
}

// trim gives the payload's memory back, if much has been used. The kernel must not be using it.
func (e *ringEntry) trim() {
	if e.touched > longIO && !e.roomy {
		_ = unix.Madvise(e.memory[e.payload:], unix.MADV_DONTNEED) // at worst the memory stays
		e.touched = 0
	}
}

// free is for an entry that the kernel has given up.
func (e *ringEntry) free() {
	_ = unix.Munmap(e.memory) // fails only for memory that is not mapped
	e.small.free()
}
