package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// A helping is what is staged for a user in one go: so many files, or so many bytes.
	helpingFiles = 4096
	helpingBytes = 64 << 20
	// keepFailed is how long a request that was given up stays in its queue, for its user to see.
	keepFailed = 7 * 24 * time.Hour
)

var errNoRoom = errors.New("the file does not fit beside those that are pinned or have no copy; make room, and stage it again")

// prestaging is a session's work on the requests that are stored in the volume.
type prestaging struct {
	wakeQueues, wakeLists chan struct{}
	// users has those whose queues are being served, and lists those whose readers are being watched.
	users, lists running
}

// running is the ids of some things that each have a goroutine.
type running struct {
	mu  sync.Mutex
	ids map[uint64]bool
}

// start runs work, unless that is running for id already.
func (r *running) start(tasks *sync.WaitGroup, id uint64, work func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ids[id] {
		return
	}
	if r.ids == nil {
		r.ids = map[uint64]bool{}
	}
	r.ids[id] = true
	tasks.Go(func() {
		work()
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.ids, id)
	})
}

func (r *running) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.ids)
}

// wakePrestaging serves agentapi.Prestage.
func (s *session) wakePrestaging(context.Context, call.None) (call.None, error) {
	nudge(s.wakeQueues)
	nudge(s.wakeLists)
	return call.None{}, nil
}

// serveQueues serves all users' queues side by side. The stager takes them in turn.
func (s *session) serveQueues() (more bool, err error) {
	uids, err := s.client.Catalog.StageQueue.Users(s.ctx)
	for _, uid := range uids {
		s.users.start(&s.tasks, uint64(uid), func() {
			if err := s.serveQueue(uid); err != nil && !s.ended() {
				s.log.Warn("could not serve a queue of files to stage; will try again", slog.Uint64("uid", uint64(uid)), slog.String("error", err.Error()))
			}
		})
	}
	return false, err
}

// serveQueue goes once through a user's queue. It takes the objects whose readers
// the leader would send here, so agents need no claims, and never fetch the same bytes.
func (s *session) serveQueue(uid uint32) error {
	ctx := agentapi.WithUser(s.ctx, agentapi.User{UID: uid})
	for after := (format.Stage{UID: uid}); ; {
		page, err := s.client.Catalog.StageQueue.After(ctx, after, helpingFiles)
		if err != nil || len(page) == 0 {
			return err
		}
		var helping []format.Stage
		if helping, after, err = s.helping(page); err != nil {
			return err
		}
		if err := s.client.Catalog.StageQueue.Drop(ctx, expired(page)); err != nil {
			return err
		}
		if err := s.stageQueued(ctx, helping); err != nil {
			return err
		}
	}
}

// expired returns the requests that were given up long ago.
func expired(page []format.Stage) []format.Stage {
	return slices.DeleteFunc(page, func(stage format.Stage) bool { return !stage.Failed() || time.Since(stage.Since) < keepFailed })
}

// helping returns the first of some requests that are due and this agent's, and the last that it looked at.
func (s *session) helping(page []format.Stage) (helping []format.Stage, last format.Stage, err error) {
	rank, agents, err := s.rank()
	now, bytes := time.Now(), uint64(0)
	for _, stage := range page {
		if stage.Affinity%uint32(agents) == uint32(rank) && !stage.Due.After(now) && !stage.Failed() {
			bytes += stage.Bytes
			if bytes > helpingBytes && len(helping) > 0 {
				break
			}
			helping = append(helping, stage)
		}
		last = stage
	}
	return helping, last, err
}

// stageQueued stages files, and then settles their requests.
func (s *session) stageQueued(ctx context.Context, stages []format.Stage) error {
	if len(stages) == 0 {
		return nil
	}
	inos := make([]format.Ino, len(stages))
	for i := range stages {
		inos[i] = stages[i].Ino
	}
	wanted, stop := context.WithCancel(ctx)
	defer stop()
	s.tasks.Go(func() {
		defer stop()
		s.awaitCancel(wanted, stages)
	})
	failures, err := s.stageFiles(wanted, inos)
	if wanted.Err() != nil {
		return ctx.Err() // the next pass takes up what is left
	} else if err != nil {
		return fmt.Errorf("stage %d files: %w", len(inos), err)
	}
	return s.settleStages(ctx, stages, failures)
}

// settleStages drops the requests that are done. Each of the others gets a later try, or is given up.
//
// A lack of room may pass, so it ends a request only once the tries are as far apart
// as they get. The rest of the helping may have caused it, so the file first gets a try alone.
func (s *session) settleStages(ctx context.Context, stages []format.Stage, failures []error) error {
	var done, failed, alone []format.Stage
	for i, stage := range stages {
		switch err := failures[i]; {
		case err == nil || errors.Is(err, syscall.ESTALE):
			done = append(done, stage)
		case errors.Is(err, agentapi.ErrOversize):
			failed = append(failed, s.giveUp(stage, err))
		case !errors.Is(err, syscall.ENOSPC) || stage.Tries < maxDoublings:
			stage.Due = time.Now().Add(s.backoff(stage.Tries))
			stage.Tries, stage.Cause = stage.Tries+1, err.Error()
			failed = append(failed, stage)
		case len(stages) > 1:
			alone = append(alone, stage)
		default:
			failed = append(failed, s.giveUp(stage, errNoRoom))
		}
	}
	err := errors.Join(s.client.Catalog.StageQueue.Drop(ctx, done), s.client.Catalog.StageQueue.Retry(ctx, failed))
	for i := 0; i < len(alone) && err == nil; i++ {
		err = s.stageQueued(ctx, alone[i:i+1])
	}
	return err
}

func (s *session) giveUp(stage format.Stage, cause error) format.Stage {
	s.log.Warn("gave up a request to stage; see scoutctl queue",
		slog.Uint64("uid", uint64(stage.UID)), slog.Uint64("inode", uint64(stage.Ino)), slog.String("error", cause.Error()))
	stage.Tries, stage.Cause, stage.Since, stage.Due = stage.Tries+1, "gave up: "+cause.Error(), time.Now(), time.Time{}
	return stage
}

// awaitCancel returns once one of some requests has been dropped, or ctx ends.
func (s *session) awaitCancel(ctx context.Context, stages []format.Stage) {
	for sleep(ctx, s.poll) {
		if all, err := s.client.Catalog.StageQueue.Queued(ctx, stages); err == nil && !all {
			return
		}
	}
}

// stageFiles keeps the first files from being released to make room for the last.
func (s *session) stageFiles(ctx context.Context, inos []format.Ino) ([]error, error) {
	defer s.client.Inodes.Heat.KeepOnline(inos...)()
	return s.stager.Files(ctx, inos)
}
