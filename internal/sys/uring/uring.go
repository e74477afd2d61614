// Package uring is the little of Linux's io_uring that it takes to send commands to a
// device and wait for them. It needs Linux 6.6.
//
// A [Ring] belongs to the thread that made it. The kernel works on a ring's commands only
// while that thread is in [Ring.Wait], so a thread that is held up elsewhere holds them all up.
package uring

import (
	"errors"
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// The submissions of a ring, and its counters and completions, each fit in 4 KiB.
	submissions = 32
	areaSize    = 4096

	setupSubmitAll    = 1 << 7
	setupLongEntries  = 1 << 10
	setupSingleIssuer = 1 << 12
	setupDeferTasks   = 1 << 13
	setupOwnMemory    = 1 << 14
	setupNoIndex      = 1 << 16

	enterGetEvents = 1 << 0
	// enterNoIOWait keeps an idle host from showing the wait as time spent on I/O.
	enterNoIOWait   = 1 << 7
	featureNoIOWait = 1 << 17

	opRead    = 22
	opCommand = 46
)

// params is the kernel's struct io_uring_params. Its offsets are within the area of the counters.
type params struct {
	_        [2]uint32
	flags    uint32
	_        [2]uint32
	features uint32
	_        [4]uint32
	submit   offsets
	complete offsets
}

type offsets struct {
	head, tail, mask uint32
	_                [2]uint32
	entries          uint32 // of the completions
	_                [2]uint32
	area             uint64
}

// A submission is the kernel's struct io_uring_sqe, in its form of 128 bytes.
type submission struct {
	opcode   uint8
	_        [3]uint8
	fd       int32
	command  uint32
	_        uint32
	address  uint64
	length   uint32
	_        uint32
	tag      uint64
	_        uint64
	argument [80]byte
}

// A Completion is the outcome of one submission.
type Completion struct {
	// Tag is the one that the submission was given.
	Tag uint64
	// Result is an errno, negated, if it is below zero.
	Result int32
	_      uint32
}

// A Ring is one thread's queues to and from the kernel.
type Ring struct {
	fd         int
	enterFlags uintptr
	memory     []byte

	submitHead, submitTail     *atomic.Uint32
	completeHead, completeTail *atomic.Uint32
	submissions                []submission
	completions                []Completion
}

// New returns a ring for the calling goroutine, which must be locked to its thread.
//
// The queues are in the process's own memory. A mapping of the ring would keep it, and
// the files of its commands, open for as long as any thread of a killed process lingers.
func New() (*Ring, error) {
	page := max(os.Getpagesize(), areaSize)
	memory, err := unix.Mmap(-1, 0, 2*page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	counters := memory[page:]
	p := params{flags: setupSubmitAll | setupLongEntries | setupSingleIssuer | setupDeferTasks | setupOwnMemory | setupNoIndex}
	p.submit.area, p.complete.area = addressOf(memory), addressOf(counters)
	fd, _, errno := unix.Syscall(unix.SYS_IO_URING_SETUP, submissions, uintptr(unsafe.Pointer(&p)), 0)
	if errno != 0 {
		return nil, errors.Join(os.NewSyscallError("io_uring_setup", errno), unix.Munmap(memory))
	}
	counter := func(offset uint32) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&counters[offset])) }
	r := &Ring{
		fd: int(fd), enterFlags: enterGetEvents, memory: memory,
		submitHead: counter(p.submit.head), submitTail: counter(p.submit.tail),
		completeHead: counter(p.complete.head), completeTail: counter(p.complete.tail),
		submissions: unsafe.Slice((*submission)(unsafe.Pointer(&memory[0])), submissions),
		completions: unsafe.Slice((*Completion)(unsafe.Pointer(&counters[p.complete.entries])), counter(p.complete.mask).Load()+1),
	}
	if p.features&featureNoIOWait != 0 {
		r.enterFlags |= enterNoIOWait
	}
	return r, nil
}

func addressOf(p []byte) uint64 { return uint64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))) }

// Descriptor returns the ring's file descriptor.
func (r *Ring) Descriptor() int { return r.fd }

// A Command is a request to a device's driver.
type Command struct {
	Device int
	Code   uint32
	// Vectors, and the memory that they name, must lie outside Go's heap.
	Vectors  []unix.Iovec
	Argument [80]byte
}

// Command queues a command for the next Wait.
func (r *Ring) Command(c *Command, tag uint64) error {
	return r.queue(&submission{
		opcode: opCommand, fd: int32(c.Device), command: c.Code, tag: tag, argument: c.Argument,
		address: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(c.Vectors)))), length: uint32(len(c.Vectors)),
	})
}

// Read queues a read of a descriptor for the next Wait. p must lie outside Go's heap.
func (r *Ring) Read(fd int, p []byte, tag uint64) error {
	return r.queue(&submission{opcode: opRead, fd: int32(fd), address: addressOf(p), length: uint32(len(p)), tag: tag})
}

func (r *Ring) queue(s *submission) error {
	for r.queued() == submissions {
		if err := r.enter(0); err != nil {
			return err
		}
	}
	tail := r.submitTail.Load()
	r.submissions[tail%submissions] = *s
	r.submitTail.Store(tail + 1)
	return nil
}

func (r *Ring) queued() uint32 { return r.submitTail.Load() - r.submitHead.Load() }

// Submitted reports whether the kernel has begun all that has been queued. Any goroutine may call it.
func (r *Ring) Submitted() bool { return r.queued() == 0 }

// Submit has the kernel begin what has been queued, and does not wait for a completion.
func (r *Ring) Submit() error {
	for {
		if err := r.enter(0); err != nil || r.Submitted() {
			return err
		}
	}
}

// Wait returns the next completion. Unless one is there already, it first submits what has been queued.
func (r *Ring) Wait() (Completion, error) {
	for {
		if c, ok := r.Poll(); ok {
			return c, nil
		}
		if err := r.enter(1); err != nil {
			return Completion{}, err
		}
	}
}

// Poll returns the next completion if one is there already.
func (r *Ring) Poll() (Completion, bool) {
	head := r.completeHead.Load()
	if head == r.completeTail.Load() {
		return Completion{}, false
	}
	c := r.completions[head%uint32(len(r.completions))]
	r.completeHead.Store(head + 1)
	return c, true
}

// enter may return early, and then without an error.
func (r *Ring) enter(completions uintptr) error {
	_, _, errno := unix.Syscall6(unix.SYS_IO_URING_ENTER, uintptr(r.fd), uintptr(r.queued()), completions, r.enterFlags, 0, 0)
	if errno == 0 || errno == unix.EINTR || errno == unix.EAGAIN || errno == unix.EBUSY {
		return nil
	}
	return os.NewSyscallError("io_uring_enter", errno)
}

// Close cancels what is pending, and does not wait for that.
func (r *Ring) Close() error {
	return errors.Join(unix.Close(r.fd), unix.Munmap(r.memory))
}
