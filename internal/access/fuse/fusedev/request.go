package fusedev

import (
	"encoding/binary"
	"math/bits"
	"sync"
	"syscall"
	"unsafe"
)

// The little of the kernel's protocol that it takes to carry requests.
const (
	inHeaderSize, outHeaderSize = 40, 16
	// nodeOffset is where a request's header has the node id.
	nodeOffset = 16
	// writeHeaderSize is all that comes before the data of a write.
	writeHeaderSize = inHeaderSize + 40

	// MaxWrite is the most data that a server may accept in one request.
	MaxWrite    = 1 << 20
	requestSize = MaxWrite
	pageSize    = 4096
	smallSize   = 8 << 10
	// longIO is the size from which a read or a write is worth a thread of its own.
	longIO = 64 << 10
)

// host is the byte order of the protocol.
var host = binary.NativeEndian

// A request has at least its header.
type request []byte

func (r request) opcode() opcode { return min(opcode(host.Uint32(r[4:])), opcodes-1) }

func (r request) unique() uint64 { return host.Uint64(r[8:]) }
func (r request) thread() uint32 { return host.Uint32(r[32:]) }

// field returns 32 bits that follow the header, or 0.
func (r request) field(offset int) int {
	if len(r) < inHeaderSize+offset+4 {
		return 0
	}
	return int(host.Uint32(r[inHeaderSize+offset:]))
}

// replySize returns how much data the reply may have, if the request says.
func (r request) replySize() int {
	switch r.opcode() {
	case opRead, opReadDir, opReadDirPlus:
		return r.field(16)
	case opGetXattr, opListXattr:
		return r.field(0)
	case opIoctl:
		return r.field(28) + smallSize
	}
	return 0
}

func (r request) takesLong() bool {
	switch r.opcode() {
	case opRead, opWrite:
		return r.field(16) >= longIO
	case opFsync, opFsyncDir, opSyncFS, opSetLockWait, opFallocate, opCopyFileRange:
		return true
	}
	return false
}

// errnoOf reads the header of a reply.
func errnoOf(reply []byte) syscall.Errno {
	return syscall.Errno(-int32(host.Uint32(reply[4:])))
}

// A buffer has a page for headers before its data, which can so go to and from the device as it is.
type buffer struct{ pages []byte }

// pools has buffers by the logarithm of their data's size.
var pools [bits.UintSize]sync.Pool

func newBuffer(size int) *buffer {
	class := bits.Len(uint(size - 1))
	if b, ok := pools[class].Get().(*buffer); ok {
		return b
	}
	p := make([]byte, 2*pageSize+1<<class)
	return &buffer{p[-uintptr(unsafe.Pointer(&p[0]))%pageSize:][:pageSize+1<<class]}
}

func (b *buffer) free() {
	if b != nil {
		pools[bits.Len(uint(len(b.pages)-pageSize-1))].Put(b)
	}
}

func (b *buffer) forRequest() []byte { return b.pages[pageSize-writeHeaderSize:] }
func (b *buffer) forReply() []byte   { return b.pages[pageSize-outHeaderSize:] }
