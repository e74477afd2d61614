package agent

import (
	"log/slog"

	"github.com/scout-archive/scout/internal/fs/inode"
)

// indexLoop builds the archive's indexes after an upgrade, and ends once they are complete.
func (s *session) indexLoop() {
	for failures := uint32(0); !s.ended(); {
		more, err := s.indexSome()
		switch {
		case err == nil && !more:
			return
		case err == nil:
			failures = 0
		case !s.ended():
			s.log.Warn("could not index the objects and the trash; will try again", slog.String("error", err.Error()))
			sleep(s.ctx, s.backoff(failures))
			failures++
		}
	}
}

// indexSome leaves the work to the oldest agent. The others wait, since that one may stop.
func (s *session) indexSome() (more bool, err error) {
	oldest, err := s.isOldest()
	if err != nil {
		return false, err
	}
	if oldest {
		return s.catalog.BuildIndex(s.ctx, inode.StepItems)
	}
	lacking, err := s.catalog.NeedsIndexing(s.ctx)
	return lacking && sleep(s.ctx, s.poll), err
}
