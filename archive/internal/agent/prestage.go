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

	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/archive/internal/stager"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/heat"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// A batch is what is staged for a user in one go: so many files, or so many bytes.
	stageBatchFiles = 4096
	stageBatchBytes = 64 << 20
	// keepFailed is how long a request that was given up stays in its queue, for its user to see.
	keepFailed = 7 * 24 * time.Hour
)

var errNoRoom = errors.New("the file does not fit beside those that are pinned or have no copy; make room, and stage it again")

// A prestager stages files before they are read: from users' queues, ahead of the
// readers of lists, and on schedules. All three kinds of request are stored in the volume.
type prestager struct {
	*runner
	catalog  *catalog.Catalog
	files    fs.Session
	heat     *heat.Tracker
	agents   *recall.Agents
	policies *policy.Source
	stager   *stager.Stager

	wakeQueues, wakeLists chan struct{}
	// users has those whose queues are being served, and lists those whose readers are being watched.
	users, lists goroutineSet
}

func newPrestager(r *runner, m *member.Member, policies *policy.Source, s *stager.Stager) *prestager {
	return &prestager{
		runner: r, catalog: m.Catalog, files: m.Files.Maintenance(), heat: m.Inodes.Heat, agents: m.Agents, policies: policies, stager: s,
		wakeQueues: make(chan struct{}, 1), wakeLists: make(chan struct{}, 1),
	}
}

// goroutineSet is the ids of some things that each have a goroutine.
type goroutineSet struct {
	mu  sync.Mutex
	ids map[uint64]bool
}

// start runs work, unless that is running for id already.
func (r *goroutineSet) start(tasks *sync.WaitGroup, id uint64, work func()) {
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

func (r *goroutineSet) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.ids)
}

// serveQueues serves all users' queues side by side. The stager takes them in turn.
func (p *prestager) serveQueues() (more bool, err error) {
	uids, err := p.catalog.StageQueue.Users(p.ctx)
	for _, uid := range uids {
		p.users.start(&p.tasks, uint64(uid), func() {
			if err := p.serveQueue(uid); err != nil && !p.ended() {
				p.log.Warn("could not serve a queue of files to stage; will try again", slog.Uint64("uid", uint64(uid)), slog.String("error", err.Error()))
			}
		})
	}
	return false, err
}

// serveQueue goes once through a user's queue. It takes the objects whose readers
// the leader would send here, so agents need no leases, and never fetch the same bytes.
func (p *prestager) serveQueue(uid uint32) error {
	ctx := inode.WithRequester(p.ctx, inode.Requester{UID: uid})
	for after := (format.Stage{UID: uid}); ; {
		page, err := p.catalog.StageQueue.After(ctx, after, stageBatchFiles)
		if err != nil || len(page) == 0 {
			return err
		}
		var batch []format.Stage
		if batch, after, err = p.nextBatch(page); err != nil {
			return err
		}
		if err := p.catalog.StageQueue.Drop(ctx, expired(page)); err != nil {
			return err
		}
		if err := p.stageQueued(ctx, batch); err != nil {
			return err
		}
	}
}

// expired returns the requests that were given up long ago.
func expired(page []format.Stage) []format.Stage {
	return slices.DeleteFunc(page, func(stage format.Stage) bool { return !stage.Failed() || time.Since(stage.Since) < keepFailed })
}

// nextBatch returns the first of some requests that are due and this agent's, and the last that it looked at.
func (p *prestager) nextBatch(page []format.Stage) (batch []format.Stage, last format.Stage, err error) {
	rank, agents, err := p.rank()
	now, bytes := time.Now(), uint64(0)
	for _, stage := range page {
		if stage.Affinity%uint32(agents) == uint32(rank) && !stage.Due.After(now) && !stage.Failed() {
			bytes += stage.Bytes
			if bytes > stageBatchBytes && len(batch) > 0 {
				break
			}
			batch = append(batch, stage)
		}
		last = stage
	}
	return batch, last, err
}

// stageQueued stages files, and then settles their requests.
func (p *prestager) stageQueued(ctx context.Context, stages []format.Stage) error {
	if len(stages) == 0 {
		return nil
	}
	inos := make([]format.Ino, len(stages))
	for i := range stages {
		inos[i] = stages[i].Ino
	}
	wanted, stop := context.WithCancel(ctx)
	defer stop()
	p.tasks.Go(func() {
		defer stop()
		p.awaitCancel(wanted, stages)
	})
	failures, err := p.stageUnsorted(wanted, inos)
	if wanted.Err() != nil {
		return ctx.Err() // the next pass takes up what is left
	} else if err != nil {
		return fmt.Errorf("stage %d files: %w", len(inos), err)
	}
	return p.recordOutcomes(ctx, stages, failures)
}

// recordOutcomes drops the requests that are done. Each of the others gets a later try, or is given up.
//
// A lack of room may pass, so it ends a request only once the tries are as far apart
// as they get. The rest of the batch may have caused it, so the file first gets a try alone.
func (p *prestager) recordOutcomes(ctx context.Context, stages []format.Stage, failures []error) error {
	var done, failed, alone []format.Stage
	for i, stage := range stages {
		switch err := failures[i]; {
		case err == nil || errors.Is(err, syscall.ESTALE):
			done = append(done, stage)
		case errors.Is(err, recall.ErrOversize):
			failed = append(failed, p.giveUp(stage, err))
		case !errors.Is(err, syscall.ENOSPC) || stage.Tries < maxDoublings:
			stage.Due = time.Now().Add(p.backoff(stage.Tries))
			stage.Tries++
			stage.Cause = err.Error()
			failed = append(failed, stage)
		case len(stages) > 1:
			alone = append(alone, stage)
		default:
			failed = append(failed, p.giveUp(stage, errNoRoom))
		}
	}
	err := errors.Join(p.catalog.StageQueue.Drop(ctx, done), p.catalog.StageQueue.Retry(ctx, failed))
	for i := 0; i < len(alone) && err == nil; i++ {
		err = p.stageQueued(ctx, alone[i:i+1])
	}
	return err
}

func (p *prestager) giveUp(stage format.Stage, cause error) format.Stage {
	p.log.Warn("gave up a request to stage; see scoutctl queue",
		slog.Uint64("uid", uint64(stage.UID)), slog.Uint64("inode", uint64(stage.Ino)), slog.String("error", cause.Error()))
	stage.Tries++
	stage.Cause = "gave up: " + cause.Error()
	stage.Since = time.Now()
	stage.Due = time.Time{}
	return stage
}

// awaitCancel returns once one of some requests has been dropped, or ctx ends.
func (p *prestager) awaitCancel(ctx context.Context, stages []format.Stage) {
	for sleep(ctx, p.poll) {
		if all, err := p.catalog.StageQueue.Queued(ctx, stages); err == nil && !all {
			return
		}
	}
}

// stageUnsorted is for files that nobody has yet sorted by who holds them.
func (p *prestager) stageUnsorted(ctx context.Context, inos []format.Ino) ([]error, error) {
	defer p.heat.KeepOnline(inos...)()
	return p.agents.StageEitherWay(ctx, inos, p.stager.Files)
}

// stageFiles is for files whose data is in the repos. Like stageUnsorted, it keeps the first
// files from being released to make room for the last.
func (p *prestager) stageFiles(ctx context.Context, inos []format.Ino) ([]error, error) {
	defer p.heat.KeepOnline(inos...)()
	return p.stager.Files(ctx, inos)
}
