package metrics

import (
	"sync/atomic"
	"time"
)

// Bounds are the upper ends of a histogram's buckets. One more bucket has the rest.
var Bounds = [...]time.Duration{
	25 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 10 * time.Millisecond, 25 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, time.Second, 2500 * time.Millisecond,
	10 * time.Second, time.Minute, 10 * time.Minute,
}

// A Histogram counts durations.
type Histogram struct {
	// total would overflow in nanoseconds: a thousand waiters gather 292 years in a few months.
	total   atomic.Int64 // in ticks
	buckets [len(Bounds) + 1]atomic.Uint64
}

const tick = 128 * time.Nanosecond

// A Timing is a reading of a Histogram.
type Timing struct {
	Count   uint64
	Seconds float64
	// Buckets has the count for each of Bounds alone, and then for the rest.
	Buckets []uint64
}

// Observe counts one duration.
func (h *Histogram) Observe(d time.Duration) {
	i := 0
	for i < len(Bounds) && d > Bounds[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.total.Add(int64((d + tick/2) / tick))
}

func (h *Histogram) read() Timing {
	t := Timing{Seconds: float64(h.total.Load()) * tick.Seconds(), Buckets: make([]uint64, len(h.buckets))}
	for i := range h.buckets {
		t.Buckets[i] = h.buckets[i].Load()
		t.Count += t.Buckets[i]
	}
	return t
}
