package fusedev

import (
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/uring"
)

// A ringWorker is a thread that stays on one CPU, and serves the requests of one entry.
type ringWorker struct {
	rings *rings
	ring  *uring.Ring
	// away is set while it keeps off its CPU.
	away bool

	// A worker sends a reply and sleeps in one call, so it can report the reply only when its next
	// request has come. Whoever cannot wait for that looks whether the kernel has taken the command.
	mu         sync.Mutex
	unreported requestID
}

// work makes the calling goroutine a worker, which admitWorker has counted, for an entry that holds
// a reply. It reports false if it has left a reply in the entry, for the dispatcher to send.
func (r *rings) work(e *ringEntry) (ended bool) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	ring, err := uring.New()
	if err != nil {
		r.dismissWorker(e.queue, 0)
		return false
	}
	defer ring.Close()
	w := &ringWorker{rings: r, ring: ring}
	defer r.list(w)()
	defer r.pin(e.queue.cpu)()
	defer neverPreempt()()
	addProcs(1)
	defer addProcs(-1)
	return w.run(e)
}

func (r *rings) list(w *ringWorker) (undo func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.workers[w] = struct{}{}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.workers, w)
	}
}

// neverPreempt keeps the calling thread from taking the CPU as it wakes. A program that has sent a RELEASE
// then runs on until its next request, and the two are served without switching back to it in between.
func neverPreempt() (undo func()) {
	before, err := unix.SchedGetAttr(0, 0)
	if err != nil || before.Policy != unix.SCHED_NORMAL {
		return func() {}
	}
	set := func(policy uint32) { _ = unix.SchedSetAttr(0, &unix.SchedAttr{Policy: policy, Nice: before.Nice}, 0) } // only speed depends on it
	set(unix.SCHED_BATCH)
	return func() { set(unix.SCHED_NORMAL) }
}

var procsMu sync.Mutex

// addProcs changes how many threads may run Go code at once. A thread that sleeps in a system call keeps its
// share until the runtime takes it away. Without one for each worker, a worker that woke would wait for that.
func addProcs(n int) {
	procsMu.Lock()
	defer procsMu.Unlock()
	runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + n)
}

func (w *ringWorker) run(e *ringEntry) (ended bool) {
	r := w.rings
	to := r.responder.Load()
	for last := to.now(); ; {
		result := w.exchange(e)
		if !r.disarmed(e, result) {
			r.dismissWorker(e.queue, 0)
			return true
		}
		w.moveFor(e)
		began := e.answer(to)
		if began-last > workerPeriod && r.dismissWorker(e.queue, steadyWorkers) {
			return false
		}
		last = began
	}
}

// moveFor has a read ahead served on another CPU, while the reader takes what has been read before.
func (w *ringWorker) moveFor(e *ringEntry) {
	away := e.holdsReadAhead() && len(w.rings.queues) > 1
	if away == w.away {
		return
	}
	var cpus unix.CPUSet
	cpus.Set(e.queue.cpu)
	if away {
		cpus = w.rings.allowed
		cpus.Clear(e.queue.cpu)
	}
	_ = unix.SchedSetaffinity(0, &cpus) // only speed depends on it
	w.away = away
}

// exchange sends the entry's reply, and waits for its next request.
func (w *ringWorker) exchange(e *ringEntry) (result int32) {
	e.queue.armed.Add(1)
	w.mu.Lock()
	err := e.arm(w.ring, w.rings.device, 0)
	w.unreported = e.last
	w.mu.Unlock()
	var c uring.Completion
	if err == nil {
		c, err = w.ring.Wait()
	}
	if err != nil {
		// The request would never be answered, and its caller could not even be killed.
		panic(fmt.Sprint("cannot answer the kernel: ", err))
	}
	w.reportReply()
	return c.Result
}

func (w *ringWorker) reportReply() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.unreported != (requestID{}) && w.ring.Submitted() {
		w.rings.responder.Load().report(w.unreported)
		w.unreported = requestID{}
	}
}
