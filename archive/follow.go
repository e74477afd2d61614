package archive

import (
	"log/slog"
	"time"

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/client"
)

// pageSize is how many changes, or tasks, are taken at once.
const pageSize = 10000

// repeat runs a step for as long as it finds more to do, and then once a poll.
func (s *session) repeat(doing string, wake <-chan struct{}, step func() (more bool, err error)) {
	ticker := time.NewTicker(s.poll)
	defer ticker.Stop()
	for complaint := ""; !s.ended(); {
		more, err := s.inCharge()
		if more {
			more, err = step()
		}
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

// inCharge reports whether this is the agent that the leader sends requests to.
// Safety does not depend on it; it saves making every copy twice.
func (s *session) inCharge() (bool, error) {
	status, err := s.client.Status(s.ctx)
	for _, n := range status.Nodes {
		if n.Agent && n.Connected && n.ID < s.client.ID() {
			return false, nil
		}
	}
	return err == nil, err
}

// follow moves the cursor over one page of changes.
func (s *session) follow() (more bool, err error) {
	news, err := s.client.Backlog().News(s.ctx, pageSize)
	if err != nil {
		return false, err
	}
	p, err := s.policies.Current(s.ctx)
	if err != nil {
		return false, err
	}
	var tasks []client.Task
	now := time.Now()
	for i := range news.Candidates {
		if t, needed := taskFor(p, &news.Candidates[i], now); needed {
			tasks = append(tasks, t)
		}
	}
	if err := s.client.Backlog().Pass(s.ctx, news, tasks); err != nil {
		return false, err
	}
	if len(tasks) > 0 {
		select {
		case s.wake <- struct{}{}:
		default:
		}
	}
	return news.More, nil
}

// taskFor says when an inode next needs the agent, if it does.
func taskFor(p *policy.Policy, c *client.Candidate, now time.Time) (t client.Task, needed bool) {
	t = c.Task
	t.Due = now
	switch {
	case c.Err != nil || c.Leftovers || c.Moved:
		return t, true
	case c.Deleted || c.Attr.Type() != client.Regular:
		return t, false
	}
	v := p.Judge(c, now)
	t.Version, t.Since, t.Due = c.Attr.DataVersion, v.Since, v.Due
	return t, !v.Satisfied
}
