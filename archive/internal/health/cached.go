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
func (g *cachedResult[T]) read(ctx context.Context, since time.Time) (T, time.Time) {
	for g.await(ctx, since) {
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.value, g.measured
}

// await reports whether a measurement has ended in time.
func (g *cachedResult[T]) await(ctx context.Context, since time.Time) bool {
	done, began := g.start(since)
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
func (g *cachedResult[T]) start(since time.Time) (done <-chan struct{}, began time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.measured.Before(since) {
		return nil, time.Time{}
	}
	if now := time.Now(); g.running == nil && g.began.Before(since) && !now.Before(g.notBefore) {
		g.began, g.running = now, make(chan struct{})
		g.spawn(g.run)
	}
	return g.running, g.began
}

func (g *cachedResult[T]) run() {
	value, err := g.measure()
	if err != nil {
		g.fail(err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if err == nil {
		g.value, g.measured = value, g.began
	}
	if took := time.Since(g.began); took > slowMeasurement {
		g.notBefore = time.Now().Add(min(took*pauseFactor, maxPause))
	}
	close(g.running)
	g.running = nil
}
