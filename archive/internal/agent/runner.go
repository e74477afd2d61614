package agent

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/node/cluster"
)

// maxDoublings caps the time between the tries of a task, or of a request to stage, at 256 polls.
const maxDoublings = 8

// backoff returns how long to wait after a failure that so many others came before.
func (t *tuning) backoff(tries uint32) time.Duration { return t.poll << min(tries, maxDoublings) }

// A runner is what all the jobs of a session share: its lifetime, and its place among the agents.
type runner struct {
	tuning
	ctx     context.Context
	node    *node.Node
	cluster *cluster.View
	log     *slog.Logger
	// tasks has the session's goroutines and requests. Run waits for them.
	tasks sync.WaitGroup
}

// ended reports whether the session has been stopped, or its node has failed.
func (r *runner) ended() bool { return r.ctx.Err() != nil || r.node.Context().Err() != nil }

// loopIfOldest is loop for a step that only the oldest agent takes.
func (r *runner) loopIfOldest(doing string, wake <-chan struct{}, step func() (more bool, err error)) {
	r.loop(doing, wake, func() (more bool, err error) {
		if oldest, err := r.isOldest(); !oldest {
			return false, err
		}
		return step()
	})
}

// loop runs a step for as long as it finds more to do, and then once a poll.
func (r *runner) loop(doing string, wake <-chan struct{}, step func() (more bool, err error)) {
	ticker := time.NewTicker(r.poll)
	defer ticker.Stop()
	for complaint := ""; !r.ended(); {
		more, err := step()
		if err == nil {
			complaint = ""
		} else if err.Error() != complaint && !r.ended() {
			complaint = err.Error()
			r.log.Warn("could not "+doing+"; will try again", slog.String("error", complaint))
		}
		if more && err == nil {
			continue
		}
		select {
		case <-r.ctx.Done():
		case <-ticker.C:
		case <-wake:
		}
	}
}

// wakeUp ends a loop's wait.
func wakeUp(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// isOldest reports whether this is the oldest agent, which does what needs only
// one. Safety does not depend on it.
func (r *runner) isOldest() (bool, error) {
	rank, _, err := r.rank()
	return err == nil && rank == 0, err
}

// rank returns this agent's place among all of them, by age.
func (r *runner) rank() (rank, agents int, err error) {
	status, err := r.cluster.Status(r.ctx)
	all := status.Agents()
	rank, listed := slices.BinarySearch(all, r.node.ID())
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
