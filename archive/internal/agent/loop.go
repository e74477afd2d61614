package agent

import (
	"context"
	"log/slog"
	"slices"
	"time"
)

// maxDoublings caps the time between the tries of a task, or of a request to stage, at 256 polls.
const maxDoublings = 8

// backoff returns how long to wait after a failure that so many others came before.
func (t *tuning) backoff(tries uint32) time.Duration { return t.poll << min(tries, maxDoublings) }

// repeat is loop for a step that only the agent in charge takes.
func (s *session) repeat(doing string, wake <-chan struct{}, step func() (more bool, err error)) {
	s.loop(doing, wake, func() (more bool, err error) {
		if ours, err := s.inCharge(); !ours {
			return false, err
		}
		return step()
	})
}

// loop runs a step for as long as it finds more to do, and then once a poll.
func (s *session) loop(doing string, wake <-chan struct{}, step func() (more bool, err error)) {
	ticker := time.NewTicker(s.poll)
	defer ticker.Stop()
	for complaint := ""; !s.ended(); {
		more, err := step()
		if err == nil {
			complaint = ""
		} else if err.Error() != complaint && !s.ended() {
			complaint = err.Error()
			s.log.Warn("could not "+doing+"; will try again", slog.String("error", complaint))
		}
		if more && err == nil {
			continue
		}
		select {
		case <-s.ctx.Done():
		case <-ticker.C:
		case <-wake:
		}
	}
}

// nudge ends a loop's wait.
func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// inCharge reports whether this is the oldest agent, which does what needs only
// one. Safety does not depend on it.
func (s *session) inCharge() (bool, error) {
	rank, _, err := s.rank()
	return err == nil && rank == 0, err
}

// rank returns this agent's place among all of them, by age.
func (s *session) rank() (rank, agents int, err error) {
	status, err := s.client.Cluster.Status(s.ctx)
	all := status.Agents()
	rank, listed := slices.BinarySearch(all, s.client.Node.ID())
	if !listed {
		return rank, len(all) + 1, err
	}
	return rank, len(all), err
}

// sleep reports whether ctx is still running after d.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
