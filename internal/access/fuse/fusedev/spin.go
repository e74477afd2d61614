package fusedev

import (
	"time"

	"golang.org/x/sys/unix"
)

const (
	// spin is how long the listener looks for a caller's next request before it sleeps.
	spin = 25 * time.Microsecond
	// A yield that takes longer than longYield has given the core to other work.
	longYield = 500 * time.Microsecond
	// Spinning then stops for pauseFactor times as long, but at most for maxPause.
	pauseFactor = 20
	maxPause    = time.Second
)

// A spinner chooses between looking for a request again and sleeping. On an idle host, looking
// again saves a wake-up. On a busy one, each yield between two looks costs a whole time slice,
// whereas the scheduler prefers a thread that has slept.
type spinner struct {
	pausedUntil time.Time
}

// shouldSpin reports whether a listener that has waited since the given time should look again.
func (s *spinner) shouldSpin(since, now time.Time) bool {
	return now.Sub(since) < spin && !now.Before(s.pausedUntil)
}

// yield lets other threads run: the caller may be waiting for this core.
func (s *spinner) yield() {
	began := time.Now()
	_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0)
	s.yielded(began, time.Now())
}

func (s *spinner) yielded(began, ended time.Time) {
	if took := ended.Sub(began); took > longYield {
		s.pausedUntil = ended.Add(min(pauseFactor*took, maxPause))
	}
}
