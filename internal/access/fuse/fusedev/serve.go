package fusedev

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/metrics"
)

// Waking a thread costs more than most requests do. So one goroutine listens, and
// serves what it reads itself. Another takes over the listening first only if the
// request is of a kind that takes long, or has lately kept others waiting. A
// watchdog covers the rest: no request waits for another beyond about two ticks.
const (
	tick = time.Millisecond
	// A request that takes longer than slow, while another waits, has its kind handed over for eagerFor.
	slow     = 100 * time.Microsecond
	eagerFor = 10 * time.Millisecond
	// backlog is how many requests in a row must have been waiting before more cores are put to work.
	backlog = 16
	// maxIdle is how many goroutines are kept for later.
	maxIdle = 4
)

// A server answers the requests that come through the descriptor.
type server struct {
	*responder
	fd int
	// besideRings is set if all but FORGET and INTERRUPT come another way.
	besideRings bool
	// spare is how many requests may be served at once for speed alone.
	spare int32

	// The listener owns input, spinner and waited. No one listens while a goroutine that may come back serves a request.
	listening atomic.Bool
	input     *buffer
	spinner   spinner
	waited    int // requests in a row that were there when it looked

	begun, busy atomic.Int32
	// latest is the kind of the last request begun, and overran that of one which the watchdog had to pass.
	latest, overran atomic.Uint32
	eagerUntil      [opcodes]atomic.Int64
	watched         atomic.Bool
	wake            chan struct{} // the watchdog
	idle            chan struct{} // unbuffered: a send makes an idle goroutine the listener
	idleCount       atomic.Int32

	workers sync.WaitGroup
	ended   chan struct{}
	err     error
}

// Serve answers and counts requests until the connection ends. Then it calls cancel, which
// must end the handlers that are waiting, and returns when all have.
func (c *Conn) Serve(h Handler, count *metrics.Counters, cancel func()) error {
	h = withSyncFS(h)
	if c.onChild {
		h = onChild(h)
	}
	c.serving.Store(true)
	defer c.serving.Store(false)
	to := &responder{handle: h, replied: c.onReply, openFiles: c.openFiles, count: count, lasting: true}
	if c.rings != nil {
		c.rings.setResponder(to)
	}
	return c.withDevice(func(fd int) error {
		s := &server{
			responder: to, fd: fd, besideRings: c.rings != nil, spare: int32(runtime.GOMAXPROCS(0) / 2), input: newBuffer(requestSize),
			wake: make(chan struct{}, 1), idle: make(chan struct{}), ended: make(chan struct{}),
		}
		s.handOver()
		s.watch()
		cancel()
		s.workers.Wait()
		if errors.Is(s.err, unix.ENODEV) || errors.Is(s.err, unix.ECONNABORTED) {
			return c.rings.stop()
		}
		return s.err
	})
}

// handOver sees that someone listens.
func (s *server) handOver() {
	if !s.listening.CompareAndSwap(false, true) {
		return
	}
	select {
	case s.idle <- struct{}{}:
	default:
		s.workers.Go(s.work)
	}
}

// watch hands over whenever a whole tick has passed with no request begun. It sleeps while someone listens in vain.
func (s *server) watch() {
	for last := s.begun.Load(); ; {
		time.Sleep(tick)
		if now := s.begun.Load(); now != last {
			last = now
			continue
		}
		s.watched.Store(false)
		if !s.listening.Load() {
			s.overran.Store(s.latest.Load())
			s.handOver()
		}
		select {
		case <-s.wake:
		case <-s.ended:
			return
		}
	}
}

// work starts as the listener.
func (s *server) work() {
	in, out := newBuffer(smallSize), newBuffer(smallSize)
	for heldUp := opcode(0); ; {
		raw, err := s.next()
		if err != nil {
			s.err = err
			close(s.ended) // and no one else ever listens
			return
		}
		request, large := s.take(raw, in)
		heldUp = cmp.Or(heldUp, opcode(s.overran.Swap(0)))
		kind, began := request.opcode(), s.now()
		if heldUp != 0 && s.waited > 0 && !kind.isBackground() {
			s.eagerUntil[heldUp].Store(int64(began + eagerFor))
		}
		s.stopListening(kind, request.takesLong() || int64(began) < s.eagerUntil[kind].Load())

		errno, _ := s.answer(request, out) // fails only if the kernel has given the request up
		large.free()
		s.busy.Add(-1)
		took := s.countOp(kind, began, errno)

		heldUp = 0
		if !s.listening.CompareAndSwap(false, true) {
			if !s.awaitTurn() {
				return
			}
		} else if took > slow {
			heldUp = kind
		}
	}
}

// take copies a small request out of the listener's buffer. A large one takes the buffer with it.
func (s *server) take(raw request, small *buffer) (r request, large *buffer) {
	if len(raw) <= smallSize {
		return append(small.forRequest()[:0], raw...), nil
	}
	large, s.input = s.input, newBuffer(requestSize)
	return raw, large
}

func (s *server) stopListening(kind opcode, eager bool) {
	backedUp := s.busy.Add(1) < s.spare && s.waited >= backlog && !s.besideRings
	s.begun.Add(1)
	s.latest.Store(uint32(kind))
	s.listening.Store(false)
	if eager || backedUp {
		s.handOver()
	}
	if !s.watched.Load() && !s.watched.Swap(true) {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
}

// awaitTurn reports whether the goroutine has been made the listener again.
func (s *server) awaitTurn() bool {
	defer s.idleCount.Add(-1)
	if s.idleCount.Add(1) > maxIdle {
		return false
	}
	select {
	case <-s.idle:
		return true
	case <-s.ended:
		return false
	}
}

// next returns the next request, in the listener's buffer.
func (s *server) next() (request, error) {
	var since time.Time
	for p := s.input.forRequest(); ; {
		n, err := unix.Read(s.fd, p)
		switch {
		case err == nil && n >= inHeaderSize:
			s.waited++
			if !since.IsZero() {
				s.waited = 0
			}
			return p[:n], nil
		case err == nil:
			return nil, fmt.Errorf("a request of %d bytes", n)
		case !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT):
			return nil, err
		case since.IsZero():
			since = time.Now()
			s.letForgetsGather()
		case !s.besideRings && s.spinner.shouldSpin(since, time.Now()):
			s.spinner.yield()
		default:
			_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.fd), Events: unix.POLLIN}}, -1) // the read tells of any failure
		}
	}
}

// letForgetsGather pauses after a FORGET. Every unlink brings one, and each would otherwise wake this thread.
func (s *server) letForgetsGather() {
	last := opcode(s.latest.Load())
	if s.besideRings && (last == opForget || last == opBatchForget) {
		time.Sleep(tick)
	}
}

func (s *server) answer(r request, out *buffer) (errno unix.Errno, err error) {
	if size := r.replySize(); size > smallSize {
		out = newBuffer(size)
		defer out.free()
	}
	reply := out.forReply()
	if n := s.handle(r, reply); n > 0 {
		errno = errnoOf(reply)
		_, err = unix.Write(s.fd, reply[:n])
	}
	s.report(requestID{r.thread(), r.unique()})
	return errno, err
}
