// Package parallel overlaps two waits for a device, if they are long enough to repay that.
package parallel

import (
	"cmp"
	"time"
)

// worthwhile is the wait from which overlapping pays. Waking another thread, and then
// waking this one again, takes about as long as a fast device does to answer.
const worthwhile = 200 * time.Microsecond

// A Pair runs the same two steps again and again, and remembers how long they take.
// The zero Pair is ready for use, by one goroutine at a time.
type Pair struct {
	// quick counts the recent runs in which one of the steps was quick, less those in which neither was.
	quick int8
}

const maxQuick = 4

// Run runs two steps that may come in any order. It returns once both have
// ended, with the first's error or else the second's.
func (p *Pair) Run(first, second func() error) error {
	var a, b outcome
	if p.quick > 0 {
		a = timed(first)
		b = timed(second)
	} else {
		done := make(chan outcome, 1)
		go func() { done <- timed(second) }()
		a = timed(first)
		b = <-done
	}
	if min(a.took, b.took) < worthwhile {
		p.quick = min(p.quick+1, maxQuick)
	} else {
		p.quick = max(p.quick-1, -maxQuick)
	}
	return cmp.Or(a.err, b.err)
}

type outcome struct {
	err  error
	took time.Duration
}

func timed(step func() error) outcome {
	began := time.Now()
	err := step()
	return outcome{err, time.Since(began)}
}
