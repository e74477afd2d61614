package fusedev

import (
	"errors"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Over io_uring the kernel has a queue for each CPU, and gives a request to the queue of the
// CPU on which its caller runs. A thread that stays on that CPU then runs as the caller sleeps,
// and no other CPU is woken, which costs more than most requests do.
//
// A request travels in an entry. An entry is armed while the kernel has it, ready for a request.
// One command both answers a request and arms its entry again, so an entry can never be taken back,
// but it moves to whichever thread answers. The kernel fills an armed entry only while the
// thread that armed it waits for it. So a thread that has armed entries must never run a handler:
//
//   - A ringWorker has one entry, and runs the handlers of its requests itself.
//   - The ringDispatcher has all the others, and runs each handler in a new goroutine.
//
// Every entry begins with the dispatcher, and a queue gets another whenever its last is taken.
// So no request waits for another, and thousands may wait without a thread each. The kernel
// prefers the entry that was armed last, so the few that are in steady use get workers.
//
// FORGET and INTERRUPT still come through the descriptor, and notifications go through it.
type rings struct {
	// device is a descriptor of their own, which stays open until the last thread has ended.
	device     int
	queues     []ringQueue
	dispatcher *ringDispatcher
	// allowed is the CPUs on which the process may run.
	allowed unix.CPUSet

	// responder is nil while requests must wait; respond is then closed when that changes.
	responder atomic.Pointer[responder]
	running   sync.WaitGroup // workers, and handlers in goroutines

	mu        sync.Mutex
	respond   chan struct{}
	workers   map[*ringWorker]struct{}
	stopOnce  sync.Once
	stopError error
}

const (
	// A queue gets steadyWorkers as soon as it can use them. After a burst, their entries may lie
	// beneath the dispatcher's and go unused. So it gets one more every workerPeriod, up to
	// maxWorkers, and those beyond steadyWorkers end if their entry was unused for as long.
	steadyWorkers = 8
	maxWorkers    = 32
	workerPeriod  = time.Second
)

// A ringQueue is the kernel's queue for one CPU.
type ringQueue struct {
	cpu   int
	armed atomic.Int32
	// owedProbe is set if its last probe could not be sent. file is the last that a request has opened or truncated, or 0.
	owedProbe atomic.Bool
	file      atomic.Uint64

	// These are guarded by the mutex of the rings.
	workers    int
	lastWorker time.Time

	_ [64]byte // keeps the counters of two CPUs out of one cache line
}

// newRings prepares the rings of a connection whose INIT is still to be answered. Once
// that has accepted them, the kernel holds all requests back until arm has been called.
func newRings(device int) (*rings, error) {
	r := &rings{respond: make(chan struct{}), workers: map[*ringWorker]struct{}{}}
	if err := unix.SchedGetaffinity(os.Getpid(), &r.allowed); err != nil {
		return nil, os.NewSyscallError("sched_getaffinity", err)
	}
	cpus, err := countQueues(&r.allowed)
	if err != nil {
		return nil, err
	}
	r.queues = make([]ringQueue, cpus)
	for cpu := range r.queues {
		r.queues[cpu].cpu = cpu
	}
	r.device, err = unix.FcntlInt(uintptr(device), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("dup", err)
	}
	r.dispatcher, err = startDispatcher(r)
	if err != nil {
		return nil, errors.Join(err, unix.Close(r.device))
	}
	return r, nil
}

// arm gives each queue its first entry.
func (r *rings) arm() error {
	for cpu := range r.queues {
		if err := r.addEntry(&r.queues[cpu], false); err != nil {
			return err
		}
	}
	return nil
}

func (r *rings) addEntry(q *ringQueue, probed bool) error {
	e, err := newRingEntry(q)
	if err != nil {
		return err
	}
	e.needsProbe = probed
	q.armed.Add(1)
	r.dispatcher.take(e)
	return nil
}

// disarmed notes that the kernel has handed an entry over, and reports whether that holds a request.
func (r *rings) disarmed(e *ringEntry, result int32) bool {
	if result >= 0 {
		r.noteFile(e)
	}
	// ENOENT is for the answer to a request that the kernel has given up. Other
	// failures mean that the connection has ended, or that it takes no more entries.
	mayStayOut := result >= 0 && !e.holdsProbe() || unix.Errno(-result) == unix.ENOENT
	if e.queue.armed.Add(-1) == 0 && mayStayOut {
		_ = r.addEntry(e.queue, true) // with no memory for one, the next request waits for an answer to this one
	}
	if result < 0 {
		e.free()
	}
	return result >= 0
}

// setResponder says who answers from now on. With nil, requests wait.
func (r *rings) setResponder(to *responder) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.responder.Store(to)
	close(r.respond)
	r.respond = make(chan struct{})
}

func (r *rings) awaitResponder() *responder {
	for {
		if to := r.responder.Load(); to != nil {
			return to
		}
		r.mu.Lock()
		changed, waits := r.respond, r.responder.Load() == nil
		r.mu.Unlock()
		if waits {
			<-changed
		}
	}
}

// serveDispatched answers a request that came to the dispatcher. Its goroutine may go on as a worker.
func (r *rings) serveDispatched(e *ringEntry) {
	to, isProbe := r.awaitResponder(), e.holdsProbe()
	e.answer(to)
	if to.lasting && !isProbe && r.admitWorker(e.queue) && r.work(e) {
		return
	}
	e.queue.armed.Add(1)
	r.dispatcher.take(e)
}

// admitWorker reports whether a queue gets another worker, and counts it.
func (r *rings) admitWorker(q *ringQueue) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if q.workers >= maxWorkers || q.workers >= steadyWorkers && time.Since(q.lastWorker) < workerPeriod {
		return false
	}
	q.workers++
	q.lastWorker = time.Now()
	return true
}

// dismissWorker stops counting a worker, unless its queue would then have fewer than keep.
func (r *rings) dismissWorker(q *ringQueue, keep int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if q.workers <= keep {
		return false
	}
	q.workers--
	return true
}

// reportReplies tells of the replies that workers have sent, but have slept ever since.
func (r *rings) reportReplies() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for w := range r.workers {
		w.reportReply()
	}
}

// descriptors returns all that keep the connection open.
func (r *rings) descriptors() []int {
	r.mu.Lock()
	defer r.mu.Unlock()
	all := []int{r.device, r.dispatcher.ring.Descriptor()}
	for w := range r.workers {
		all = append(all, w.ring.Descriptor())
	}
	return all
}

// stop waits for the handlers, and lets go of the connection. If a lasting responder has been
// set, the connection must have ended, since only that wakes the workers. r may be nil.
func (r *rings) stop() error {
	if r == nil {
		return nil
	}
	r.stopOnce.Do(func() {
		r.stopError = r.dispatcher.stop()
		r.setResponder(&responder{handle: func(request, reply []byte) int { return finishReply(reply, request, unix.ENOTCONN, 0) }})
		r.running.Wait()
		r.stopError = errors.Join(r.stopError, unix.Close(r.device))
	})
	return r.stopError
}
