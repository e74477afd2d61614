package health

import (
	"context"
	"sync"
	"time"
)

const (
	// patience is how long after a measurement began anyone waits for it.
	patience = 2 * time.Second
	// One that takes longer than cheap is followed by a rest of restFactor times as long, up to maxRest.
	cheap      = 250 * time.Millisecond
	restFactor = 20
	maxRest    = 30 * time.Second
)

// A gauge keeps the last result of a measurement, which runs in the background,
// one at a time, and only when someone wants a newer one.
type gauge[T any] struct {
	measure func() (T, error)
	// spawn runs a measurement, and fail hears of its error.
	spawn func(func())
	fail  func(error)

	mu       sync.Mutex
	value    T
	measured time.Time     // when the measurement of value began
	began    time.Time     // when the last one did
	running  chan struct{} // closed at its end; nil after that
	rested   time.Time
}

// read returns the value and its time, which is after since if that can soon be had.
func (g *gauge[T]) read(ctx context.Context, since time.Time) (T, time.Time) {
	for g.await(ctx, since) {
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.value, g.measured
}

// await reports whether a measurement has ended in time.
func (g *gauge[T]) await(ctx context.Context, since time.Time) bool {
	done, began := g.start(since)
	if done == nil {
		return false
	}
	select {
	case <-done:
		return true
	case <-time.After(time.Until(began.Add(patience))):
	case <-ctx.Done():
	}
	return false
}

// start returns the measurement to wait for, if any.
func (g *gauge[T]) start(since time.Time) (done <-chan struct{}, began time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if !g.measured.Before(since) {
		return nil, time.Time{}
	}
	if now := time.Now(); g.running == nil && g.began.Before(since) && !now.Before(g.rested) {
		g.began, g.running = now, make(chan struct{})
		g.spawn(g.run)
	}
	return g.running, g.began
}

func (g *gauge[T]) run() {
	value, err := g.measure()
	if err != nil {
		g.fail(err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if err == nil {
		g.value, g.measured = value, g.began
	}
	if took := time.Since(g.began); took > cheap {
		g.rested = time.Now().Add(min(took*restFactor, maxRest))
	}
	close(g.running)
	g.running = nil
}
