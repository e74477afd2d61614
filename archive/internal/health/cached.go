package health

import (
	"context"
	"sync"
	"time"
)

const (
	// maxWait is how long after a measurement began anyone waits for it.
	maxWait = 2 * time.Second
	// One that takes longer than cheap is followed by a rest of pauseFactor times as long, up to maxPause.
	slowMeasurement = 250 * time.Millisecond
	pauseFactor     = 20
	maxPause        = 30 * time.Second
)

// A cachedResult keeps the last result of a measurement, which runs in the background,
// one at a time, and only when someone wants a newer one.
type cachedResult[T any] struct {
	measure func() (T, error)
	// spawn runs a measurement, and fail hears of its error.
	spawn func(func())
	fail  func(error)

	mu        sync.Mutex
	value     T
	measured  time.Time     // when the measurement of value began
	began     time.Time     // when the last one did
	running   chan struct{} // closed at its end; nil after that
	notBefore time.Time
}

// read returns the value and its time, which is after since if that can soon be had.
func (c *cachedResult[T]) read(ctx context.Context, since time.Time) (T, time.Time) {
	for c.await(ctx, since) {
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.value, c.measured
}

// await reports whether a measurement has ended in time.
func (c *cachedResult[T]) await(ctx context.Context, since time.Time) bool {
	done, began := c.start(since)
	if done == nil {
		return false
	}
	select {
	case <-done:
		return true
	case <-time.After(time.Until(began.Add(maxWait))):
	case <-ctx.Done():
	}
	return false
}

// start returns the measurement to wait for, if any.
func (c *cachedResult[T]) start(since time.Time) (done <-chan struct{}, began time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.measured.Before(since) {
		return nil, time.Time{}
	}
	if now := time.Now(); c.running == nil && c.began.Before(since) && !now.Before(c.notBefore) {
		c.began = now
		c.running = make(chan struct{})
		c.spawn(c.run)
	}
	return c.running, c.began
}

func (c *cachedResult[T]) run() {
	value, err := c.measure()
	if err != nil {
		c.fail(err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil {
		c.value = value
		c.measured = c.began
	}
	if took := time.Since(c.began); took > slowMeasurement {
		c.notBefore = time.Now().Add(min(took*pauseFactor, maxPause))
	}
	close(c.running)
	c.running = nil
}
