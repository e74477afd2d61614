package testvol

import (
	"sync/atomic"
	"time"
)

// A Clock is a host's clocks for a test, which stand still until it moves them.
type Clock struct {
	start time.Time
	// passed is shared by the hosts of one test.
	passed *atomic.Int64
	wrong  atomic.Int64
}

// NewClock returns a clock that shows a time.
func NewClock(start time.Time) *Clock { return &Clock{start: start, passed: new(atomic.Int64)} }

// Another returns the clock of another host, for which the same time passes.
func (c *Clock) Another() *Clock { return &Clock{start: c.start, passed: c.passed} }

// Pass lets time pass, on all the hosts.
func (c *Clock) Pass(d time.Duration) { c.passed.Add(int64(d)) }

// SetWrongBy sets this host's wall clock ahead of the true time, or behind it.
func (c *Clock) SetWrongBy(d time.Duration) { c.wrong.Store(int64(d)) }

// Wall implements inode.HostClock.
func (c *Clock) Wall() time.Time { return c.start.Add(c.Monotonic() + time.Duration(c.wrong.Load())) }

// Monotonic implements inode.HostClock.
func (c *Clock) Monotonic() time.Duration { return time.Duration(c.passed.Load()) }
