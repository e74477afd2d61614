package fusedev

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/metrics"
)

// A Handler answers a request, and returns the length of the reply; 0 for none.
// It may block, and is called concurrently. A reply's data starts on a page.
// sync(2) and syncfs(2) reach it as FSYNCDIR of the root, with no handle.
type Handler func(request, reply []byte) int

// A responder is what answers requests, however they travel. All but handle may be left out.
type responder struct {
	handle  Handler
	replied func(thread uint32, unique uint64)
	// openFiles is as for Conn.OnProbe.
	openFiles func() []uint64
	count     *metrics.Counters
	// lasting is set if it answers until the connection ends.
	lasting bool
}

var processStart = time.Now()

// now reads the monotonic clock alone, which takes half as long as time.Now.
func (*responder) now() time.Duration { return time.Since(processStart) }

// countOp counts a request whose handler has just returned, and returns how long it took.
func (to *responder) countOp(kind opcode, began time.Duration, errno unix.Errno) time.Duration {
	took := to.now() - began
	if to.count != nil {
		to.count.CountOp(countedAs[kind], took, errno)
	}
	return took
}

// report says that a reply has reached the kernel.
func (to *responder) report(r requestID) {
	if to.replied != nil && r != (requestID{}) {
		to.replied(r.thread, r.unique)
	}
}
