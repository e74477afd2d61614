package blockdev

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// This file stands in for package internal/volume/pathmon and for the kinds of block
// in package internal/volume/format, which this package cannot import.

// The kinds of a volume's header blocks.
const (
	KindSuper Kind = iota + 1
	KindClaim
	KindBeat
	KindCommit
)

const (
	// MonitorTick is how often a Monitor's owner calls Tick.
	MonitorTick = 250 * time.Millisecond
	// HangTime is how long an operation may go unanswered before its path counts as hung.
	HangTime = hangTicks * MonitorTick

	hangTicks = 16
)

// ErrHung is the cause with which a Monitor reports a hung path.
var ErrHung = fmt.Errorf("the path to the device hangs: a request has had no answer for %v", HangTime)

// A Monitor notices when I/O gets no answer. A path to a SAN that is lost does
// not fail: the kernel queues its requests, perhaps for ever, and delivers them
// when the path returns. They cannot be taken back, so the Monitor only reports.
//
// It counts ticks rather than time, so that a process which was itself paused
// does not blame the device. It is safe for concurrent use.
type Monitor struct {
	// inFlight counts the operations by the tick in which they began, modulo its length.
	inFlight [hangTicks + 1]atomic.Int32
	slot     atomic.Int32 // of the present tick

	mu        sync.Mutex // guards the rest
	answering context.Context
	hang      context.CancelCauseFunc
}

// NewMonitor returns a Monitor with no devices.
func NewMonitor() *Monitor {
	m := &Monitor{}
	m.answering, m.hang = context.WithCancelCause(context.Background())
	return m
}

// Watch returns a device whose reads, writes and flushes the Monitor sees.
func (m *Monitor) Watch(dev Device) Device { return monitored{dev, m} }

// Tick ages the operations in flight, and reports whether one of them hangs.
func (m *Monitor) Tick() (hung bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	oldest := (m.slot.Load() + 1) % int32(len(m.inFlight))
	if m.inFlight[oldest].Load() > 0 {
		m.hang(ErrHung)
		return true
	}
	m.slot.Store(oldest)
	if m.answering.Err() != nil {
		m.answering, m.hang = context.WithCancelCause(context.Background())
	}
	return false
}

// Answering returns a context that ends with ErrHung when the path hangs. While
// it hangs, the context has already ended.
func (m *Monitor) Answering() context.Context {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.answering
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
	Device
	monitor *Monitor
}

func (d monitored) ReadAt(p []byte, at BlockNo) error {
	defer d.monitor.begin().Add(-1)
	return d.Device.ReadAt(p, at)
}

func (d monitored) WriteAt(p []byte, at BlockNo) error {
	defer d.monitor.begin().Add(-1)
	return d.Device.WriteAt(p, at)
}

func (d monitored) Flush() error {
	defer d.monitor.begin().Add(-1)
	return d.Device.Flush()
}
