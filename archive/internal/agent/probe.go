package agent

import (
	"log/slog"
	"time"
)

// probeEvery is how often the oldest agent looks at the repos' components unasked.
const probeEvery = 30 * time.Second

// probeLoop has a failed component reach the log though no one uses the repo.
func (s *session) probeLoop() {
	for {
		if oldest, _ := s.isOldest(); oldest { // the other loops report the error
			s.monitor.Probe(probeEvery / 2)
			s.renewMarks()
		}
		if !sleep(s.ctx, probeEvery) {
			return
		}
	}
}

// checkKeys has every agent log a key that its host lacks, before anything has needed that.
func (s *session) checkKeys() (more bool, err error) {
	p, err := s.policies.Current(s.ctx)
	if err != nil {
		return false, nil // the other loops report it
	}
	return false, p.CheckKeys(s.ctx)
}

func (s *session) renewMarks() {
	if err := s.scrub.RenewMarks(s.ctx); err != nil && !s.ended() {
		s.log.Warn("could not mark a component that names an earlier owner; will try again", slog.String("error", err.Error()))
	}
}
