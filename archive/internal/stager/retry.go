package stager

import (
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/scout-archive/scout/archive/internal/repo"
)

// A repo can wait out a transient failure by itself, but a fetch must not let
// it: another repo may have a copy, and other fetches need the slot. So each
// round asks every repo briefly, and the fetch waits between rounds, with no slot.
const (
	// repoRetryTimeout is how long one repo may repeat a request within a round.
	repoRetryTimeout = time.Second
	// outageTimeout is how long a fetch goes on while repos expect their failures to pass.
	outageTimeout = 5 * time.Minute
	// The pause between rounds doubles from firstPause up to longestPause.
	firstPause, longestPause = 250 * time.Millisecond, 5 * time.Second
)

// run makes rounds until each span has arrived, or cannot be expected to.
func (f *fetch) run() error {
	deadline := time.Now().Add(outageTimeout)
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		if err := f.round(); err != nil {
			return err
		}
		again := f.retryable()
		if len(again) == 0 {
			return nil
		}
		wait := pause/2 + rand.N(pause/2)
		if time.Now().Add(wait).After(deadline) {
			return nil
		}
		if f.health.beginsToWait() {
			f.log.Warn("reads are waiting for a repo", slog.String("error", again[0].transient.Error()))
		}
		select {
		case <-time.After(wait):
		case <-f.ctx.Done():
			return f.ctx.Err()
		}
		for _, j := range again {
			j.parts = nil
			j.failures = nil
			j.transient = nil
		}
		f.began = time.Now()
	}
}

// retryable returns the jobs that are worth another round, and fails the others.
func (f *fetch) retryable() (again []*job) {
	for _, j := range f.jobs {
		switch {
		case j.done:
		case j.transient == nil:
			f.fail(j, nil)
		case f.cache.abandonUnwanted(j.span):
			f.fail(j, nil)
		default:
			again = append(again, j)
		}
	}
	return again
}

// noteFailure records what a failed read says of a repo.
func (f *fetch) noteFailure(name string, err error) {
	f.health.failed(name)
	if transient, ok := repo.AsTransient(err); ok {
		// The fetches that queued behind this one should not give up for its silence.
		f.health.progressed()
		f.health.avoid(name, transient)
	}
}
