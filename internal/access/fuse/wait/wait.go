// Package wait has the two kinds of bounded wait that the packages of the mount share.
// The kernel reports the end of few things that it does, so the mount polls for some, and
// stops waiting for others.
package wait

import (
	"time"

	"golang.org/x/sys/unix"
)

// PollInterval is the pause between two looks at something that sends no signal, such as a thread's state.
const PollInterval = 50 * time.Microsecond

// Pause is time.Sleep for less than a millisecond, for which Go's timers are too coarse.
func Pause(d time.Duration) {
	left := unix.NsecToTimespec(int64(d))
	_ = unix.Nanosleep(&left, nil) // A signal only makes it shorter.
}

// AtMost returns when work has, or after the timeout. The work then goes on in the background.
func AtMost(timeout time.Duration, work func()) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		work()
	}()
	select {
	case <-done:
	case <-time.After(timeout):
	}
}
