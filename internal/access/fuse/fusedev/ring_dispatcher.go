package fusedev

import (
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/scout-archive/scout/internal/sys/uring"
)

// wakeTag marks the completion that says that there are entries to take or probes to send, or that it is time to stop.
const wakeTag = 0

// A ringDispatcher is the thread that waits for all the entries which no worker has.
type ringDispatcher struct {
	rings *rings
	ring  *uring.Ring
	ended chan error

	// Only the thread uses these.
	armed    map[uint64]*ringEntry
	lastTag  uint64
	wakeRead []byte

	mu      sync.Mutex
	wake    int // an eventfd
	given   []*ringEntry
	toProbe []*ringQueue
	stopped bool
}

func startDispatcher(r *rings) (*ringDispatcher, error) {
	d := &ringDispatcher{rings: r, ended: make(chan error, 1), armed: map[uint64]*ringEntry{}}
	started := make(chan error, 1)
	go func() {
		d.ended <- onOwnThread(func() error {
			err := d.open()
			started <- err
			if err != nil {
				return err
			}
			return errors.Join(d.run(), d.close())
		})
	}()
	return d, <-started
}

func (d *ringDispatcher) open() (err error) {
	d.wakeRead, err = unix.Mmap(-1, 0, 8, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	d.wake, err = unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return errors.Join(os.NewSyscallError("eventfd", err), unix.Munmap(d.wakeRead))
	}
	d.ring, err = uring.New()
	if err != nil {
		return errors.Join(err, unix.Close(d.wake), unix.Munmap(d.wakeRead))
	}
	return nil
}

// close leaves the entries mapped, since the kernel lets go of them only some time later.
func (d *ringDispatcher) close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stopped = true
	return errors.Join(d.ring.Close(), unix.Close(d.wake))
}

// take has the thread arm an entry, which its queue already counts as armed.
func (d *ringDispatcher) take(e *ringEntry) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.given = append(d.given, e)
	if len(d.given) == 1 {
		d.signal()
	}
}

// askProbe has the thread send a probe, after it has armed the entries that it has been given.
func (d *ringDispatcher) askProbe(q *ringQueue) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.toProbe = append(d.toProbe, q)
	d.signal()
}

// signal wakes the thread. The caller holds the mutex.
func (d *ringDispatcher) signal() {
	if !d.stopped {
		_, _ = unix.Write(d.wake, host.AppendUint64(nil, 1)) // fails only if the counter overflows
	}
}

// stop returns once the thread has ended. It starts no handler after that.
func (d *ringDispatcher) stop() error {
	d.mu.Lock()
	d.signal()
	d.stopped = true
	d.mu.Unlock()
	return <-d.ended
}

func (d *ringDispatcher) run() error {
	for {
		if err := d.ring.Read(d.wake, d.wakeRead, wakeTag); err != nil {
			return err
		}
		d.mu.Lock()
		given, toProbe, stopped := d.given, d.toProbe, d.stopped
		d.given, d.toProbe = nil, nil
		d.mu.Unlock()
		if stopped {
			return nil
		}
		woken, err := d.arm(given)
		for _, q := range toProbe {
			d.lastTag++
			d.rings.probe(q, d.lastTag)
		}
		for err == nil && !woken {
			var c uring.Completion
			c, err = d.ring.Wait()
			woken = err != nil || d.complete(c)
		}
		if err != nil {
			return err
		}
	}
}

// arm sends the replies in some entries. It reports whether the thread has been woken again.
func (d *ringDispatcher) arm(given []*ringEntry) (woken bool, err error) {
	first := d.lastTag + 1
	for _, e := range given {
		d.lastTag++
		d.armed[d.lastTag] = e
		if err := e.arm(d.ring, d.rings.device, d.lastTag); err != nil {
			return false, err
		}
	}
	if err := d.ring.Submit(); err != nil {
		return false, err
	}
	for i, e := range given {
		if e.needsProbe {
			e.needsProbe = false
			d.rings.probe(e.queue, first+uint64(i))
		} else if to := d.rings.responder.Load(); to != nil {
			to.report(e.last)
		}
	}
	woken, err = d.completeAll()
	if err != nil {
		return woken, err
	}
	for tag := first; tag <= d.lastTag; tag++ {
		if e := d.armed[tag]; e != nil {
			e.trim()
		}
	}
	return woken, nil
}

// completeAll ends after a call to the kernel that has brought no completion. The kernel fills an entry
// only during this thread's calls, and completes it at once, so all entries that are then armed are empty.
func (d *ringDispatcher) completeAll() (woken bool, err error) {
	for {
		c, ok := d.ring.Poll()
		if !ok {
			return woken, nil
		}
		for ; ok; c, ok = d.ring.Poll() {
			woken = d.complete(c) || woken
		}
		if err := d.ring.Submit(); err != nil {
			return woken, err
		}
	}
}

// complete starts the handler of a request, or else reports that the thread has been woken.
func (d *ringDispatcher) complete(c uring.Completion) (woken bool) {
	if c.Tag == wakeTag {
		return true
	}
	e := d.armed[c.Tag]
	delete(d.armed, c.Tag)
	if d.rings.disarmed(e, c.Result) {
		d.rings.running.Go(func() { d.rings.serveDispatched(e) })
	}
	return false
}
