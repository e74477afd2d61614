package proc

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/access/fuse/wait"
)

// A systemCall is one that a thread is in. Its number is -1 if that is not known.
type systemCall struct {
	number int
	args   [6]uint64
}

// A callFile is one thread's file named syscall. To open it costs several times as much as to read it.
// It stays bound to that thread, so it fails once the thread has gone, even if another then has its id.
type callFile struct {
	mu     sync.Mutex
	thread Thread // 0 if it is not open
	fd     int
}

// callFiles are those of the threads last asked about. Threads that share a place displace each other.
var callFiles [64]callFile

// readCall returns the text of the thread's file, in buf, or nothing.
func (t Thread) readCall(buf []byte) []byte {
	f := &callFiles[int(t)%len(callFiles)]
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.thread == t && t != 0 {
		if n, err := unix.Pread(f.fd, buf, 0); err == nil {
			return buf[:n]
		}
	}
	fd, err := unix.Open(fmt.Sprintf("/proc/%d/task/%[1]d/syscall", t), unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	if f.thread != 0 {
		_ = unix.Close(f.fd) // it was only read
	}
	f.thread, f.fd = t, fd
	n, _ := unix.Pread(fd, buf, 0)
	return buf[:max(n, 0)]
}

// quickTries is how often a thread's call is read again before there is a pause. Most threads are asleep by then.
const quickTries = 8

// systemCall returns the call in which a thread waits for a reply. The kernel tells only a process that may trace the thread.
func (t Thread) systemCall() systemCall {
	var buf [256]byte
	text := t.readCall(buf[:])
	// A thread shows its call only once it has gone to sleep.
	for try, began := 0, time.Now(); string(text) == "running\n" && time.Since(began) < RunTimeout; try++ {
		if try >= quickTries {
			wait.Pause(wait.PollInterval)
		}
		text = t.readCall(buf[:])
	}
	return parseCall(string(text))
}

// parseCall takes the call's number, its arguments, the stack pointer and the program counter.
func parseCall(text string) systemCall {
	var values [9]uint64
	for i := range values {
		field, rest, _ := strings.Cut(text, " ")
		value, err := strconv.ParseUint(strings.TrimSuffix(field, "\n"), 0, 64)
		if err != nil {
			return systemCall{number: -1}
		}
		values[i], text = value, rest
	}
	// A worker of io_uring has no code in the program, and shows the call of the thread that made it.
	if values[8] == 0 || values[0] > math.MaxInt32 {
		return systemCall{number: -1}
	}
	return systemCall{number: int(values[0]), args: [6]uint64(values[1:7])}
}

// IsCreating reports whether the thread is in a call that opens or makes a file. Such a call gives its
// program no attributes, so the kernel can only want those of a directory to check a permission.
func (t Thread) IsCreating() bool { return slices.Contains(createCalls, t.systemCall().number) }

// IsRenaming reports whether the thread is in a call to rename.
func (t Thread) IsRenaming() bool { return slices.Contains(renameCalls, t.systemCall().number) }

var readCalls = []int{unix.SYS_READ, unix.SYS_PREAD64, unix.SYS_READV, unix.SYS_PREADV, unix.SYS_PREADV2, unix.SYS_SPLICE, unix.SYS_SENDFILE}

// IsReading reports whether the thread is in a call that reads a file.
func (t Thread) IsReading() bool { return slices.Contains(readCalls, t.systemCall().number) }

// IsAppending reports whether the thread is in a write with RWF_APPEND, which no request shows.
func (t Thread) IsAppending() bool {
	c := t.systemCall()
	return c.number == unix.SYS_PWRITEV2 && c.args[5]&unix.RWF_APPEND != 0
}
