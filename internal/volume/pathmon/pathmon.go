// Package pathmon notices when this host's path to a device hangs.
//
// A lost path to a SAN often does not fail. The kernel queues the requests, perhaps
// for ever, and delivers them when the path returns. They cannot be cancelled, so the
// package only reports the hang. It never fails or delays an operation, and the report
// ends when the device answers again.
package pathmon

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/scout-archive/scout/blockdev"
)

const (
	// TickInterval is how often a Monitor's owner calls Tick.
	TickInterval = 250 * time.Millisecond
	// HangTime is how long an operation may go unanswered before its path counts as hung.
	HangTime = hangTicks * TickInterval

	hangTicks = 16
)

// ErrHung is the cause with which a Monitor reports a hung path.
var ErrHung = fmt.Errorf("the path to the device hangs: a request has had no answer for %v", HangTime)

// A Monitor notices when I/O gets no answer. It is safe for concurrent use.
//
// It counts calls of Tick and does not read the clock. A process that was itself
// paused would otherwise wake up, find an old request, and blame the device.
type Monitor struct {
	// inFlight counts the operations by the tick in which they began, modulo its length.
	inFlight [hangTicks + 1]atomic.Int32
	slot     atomic.Int32 // of the present tick

	mu          sync.Mutex // guards the rest
	responsive  context.Context
	declareHung context.CancelCauseFunc
}

// New returns a Monitor with no devices.
func New() *Monitor {
	m := &Monitor{}
	m.responsive, m.declareHung = context.WithCancelCause(context.Background())
	return m
}

// Watch returns a device whose reads, writes and flushes the Monitor sees.
func (m *Monitor) Watch(dev blockdev.Device) blockdev.Device { return monitored{dev, m} }

// Tick ages the operations in flight, and reports whether one of them hangs.
func (m *Monitor) Tick() (hung bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	// The next slot still counts the operations that began hangTicks ago. While any of
	// them is unanswered the slot does not advance, so the hang is reported at every
	// tick.
	oldest := (m.slot.Load() + 1) % int32(len(m.inFlight))
	if m.inFlight[oldest].Load() > 0 {
		m.declareHung(ErrHung)
		return true
	}
	m.slot.Store(oldest)
	if m.responsive.Err() != nil {
		m.responsive, m.declareHung = context.WithCancelCause(context.Background())
	}
	return false
}

// Answering returns a context that ends with ErrHung when the path hangs. While
// it hangs, the context has already ended.
func (m *Monitor) Answering() context.Context {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.responsive
}

// Hung reports whether the path hung at the last tick.
func (m *Monitor) Hung() bool { return m.Answering().Err() != nil }

// begin counts an operation. The caller takes it off the counter at its end.
func (m *Monitor) begin() *atomic.Int32 {
	counter := &m.inFlight[m.slot.Load()]
	counter.Add(1)
	return counter
}

type monitored struct {
	blockdev.Device
	monitor *Monitor
}

func (d monitored) ReadAt(p []byte, at blockdev.BlockNo) error {
	defer d.monitor.begin().Add(-1)
	return d.Device.ReadAt(p, at)
}

func (d monitored) WriteAt(p []byte, at blockdev.BlockNo) error {
	defer d.monitor.begin().Add(-1)
	return d.Device.WriteAt(p, at)
}

func (d monitored) Flush() error {
	defer d.monitor.begin().Add(-1)
	return d.Device.Flush()
}
