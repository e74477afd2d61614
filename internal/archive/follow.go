package archive

import (
	"log/slog"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/client"
)

// pageSize is how many changes, or tasks, are taken at once.
const pageSize = 10000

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
	status, err := s.client.Status(s.ctx)
	all := status.Agents()
	rank, listed := slices.BinarySearch(all, s.client.ID())
	if !listed {
		return rank, len(all) + 1, err
	}
	return rank, len(all), err
}

// follow moves the cursor over one page of changes.
func (s *session) follow() (more bool, err error) {
	news, err := s.client.Backlog().News(s.ctx, pageSize)
	if err != nil {
		return false, err
	}
	var tasks []client.Task
	now := time.Now()
	for i := range news.Candidates {
		if t, needed := taskFor(&news.Candidates[i], now); needed {
			tasks = append(tasks, t)
		}
	}
	if err := s.client.Backlog().Pass(s.ctx, news, tasks); err != nil {
		return false, err
	}
	if len(tasks) > 0 {
		nudge(s.wake)
	}
	return news.More, nil
}

// taskFor says when an inode next needs the agent, if it does.
func taskFor(c *client.Candidate, now time.Time) (t client.Task, needed bool) {
	t = c.Task
	t.Due = now
	switch {
	case c.Err != nil || c.Leftovers || c.Moved:
		return t, true
	case c.Deleted || c.Attr.Type() != client.Regular:
		return t, false
	}
	v := c.Verdict(now)
	t.Version, t.Since, t.Due, t.Large = c.Attr.DataVersion, v.Since, v.Due, isLarge(c)
	return t, !v.Satisfied
}
