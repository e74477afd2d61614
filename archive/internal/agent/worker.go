package agent

import (
	"errors"
	"log/slog"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/catalog"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

// refusedCopyDelay is the wait after a copy had the wrong sum. That seldom passes, and each try leaves a whole copy for gc.
const refusedCopyDelay = 24 * time.Hour

var errStillOpen = errors.New("deleted, but still open")

// expectedFailures is the reasons for a retry that are not worth logging.
var expectedFailures = []error{inode.ErrVersionMoved, syscall.ESTALE, errStillOpen, copies.ErrOvertaken}

// A worker gives files the copies that their rules ask for. It turns changes into tasks,
// does the tasks as they fall due, and copies files ahead of their time on request.
type worker struct {
	*runner
	catalog  *catalog.Catalog
	files    fs.Session
	policies *policy.Source
	copier   *copier.Copier

	copying fileLocks
	// etcdFailed is when a work lease last could not be taken.
	etcdFailed atomic.Pointer[time.Time]
	// wake tells the loop of work that there are new tasks.
	wake chan struct{}
}

func newWorker(r *runner, m *member.Member, policies *policy.Source) *worker {
	return &worker{runner: r, catalog: m.Catalog, files: m.Files.Maintenance(), policies: policies, wake: make(chan struct{}, 1)}
}

// A round is the tasks that one agent has found due together, and has the leases for.
type round struct {
	*worker
	batch  copier.Batch
	now    time.Time
	more   bool // a task is due again already
	failed []*backlog.InodeInfo
}

// work does one page of the tasks that are due. Each is then gone, or has a later time.
func (w *worker) work() (more bool, err error) {
	r := &round{worker: w, now: time.Now()}
	_, agents, err := w.rank()
	if err != nil {
		return false, err
	}
	leases := w.newLeaseSet(agents)
	defer leases.release()
	due, err := w.catalog.Backlog.Pick(w.ctx, r.now, pageSize, leases.choose)
	if err != nil || len(due) == 0 {
		return false, err
	}
	if err := r.do(due); err != nil {
		return false, err
	}
	// The commit comes before the leases are given up. Otherwise the next agent to take them would
	// find the tasks still there, and copy the files again.
	return r.more || leases.full || len(due) == pageSize, w.node.Commits.Sync(w.ctx)
}

func (r *round) do(due []backlog.InodeInfo) (err error) {
	r.batch.Policy, err = r.policies.Current(r.ctx)
	if err != nil {
		return err
	}
	defer r.logFailures()
	defer r.copying.unlock(&r.batch)
	for i := range due {
		if err := r.begin(&due[i]); err != nil {
			return err
		}
	}
	r.batch.Until = time.Now().Add(r.batchTime)
	if err := r.copier.Copy(r.ctx, &r.batch); err != nil {
		return err
	}
	for _, j := range r.batch.Jobs {
		if err := r.finishTask(j.File, j.Err); err != nil {
			return err
		}
	}
	return nil
}

// begin does a task, unless that means copying, which it adds to the batch.
func (r *round) begin(c *backlog.InodeInfo) error {
	if err := r.catalog.Backlog.Recount(r.ctx, c); err != nil {
		return r.finishTask(c, err)
	}
	switch {
	case c.Err != nil:
		return r.finishTask(c, c.Err)
	case c.Moved:
		return r.finishTask(c, r.queueChildren(c))
	case c.Leftovers && c.Deleted && !c.Gone:
		return r.finishTask(c, errStillOpen)
	case c.Leftovers:
		if err := r.catalog.Copies.Retire(r.ctx, c.Task.Ino); err != nil {
			return r.finishTask(c, err)
		}
	}
	if c.Deleted || c.Attr.Type() != format.Regular {
		return r.finishTask(c, nil)
	}
	v, hasOwnLease := c.Requirement(r.now), c.Task.Large
	c.Task.Version = c.Attr.DataVersion
	c.Task.Since = v.Since
	c.Task.Large = isLarge(c)
	switch {
	case v.Satisfied:
		return r.finishTask(c, nil)
	case v.Due.After(r.now):
		return r.postpone(c, v.Due)
	case c.Task.Large && !hasOwnLease:
		return r.requeue(c)
	case !r.copying.tryLock(&r.batch, c.Task.Ino):
		return r.postpone(c, r.now.Add(r.poll))
	}
	r.batch.Jobs = append(r.batch.Jobs, &copier.Job{File: c, Repos: v.Repos})
	return nil
}

// queueChildren gives a task to all that a directory holds. The index has no entry for
// the files under one that is renamed, though other rules may now match them.
func (r *round) queueChildren(dir *backlog.InodeInfo) error {
	for after := uint64(0); !dir.Deleted; {
		entries, err := r.files.ReadDir(r.ctx, dir.Task.Ino, after, 1000)
		if err != nil {
			return err
		}
		if len(entries) == 0 {
			break
		}
		var tasks []format.Task
		for _, e := range entries {
			after = e.Pos
			if e.Type == format.Regular || e.Type == format.Directory {
				tasks = append(tasks, format.Task{Ino: e.Ino, Due: r.now})
			}
		}
		if err := r.catalog.Backlog.Add(r.ctx, tasks); err != nil {
			return err
		}
	}
	return r.catalog.Backlog.MarkVisited(r.ctx, dir)
}

// finishTask ends a task, or sets the time of its next try.
func (r *round) finishTask(c *backlog.InodeInfo, outcome error) error {
	switch {
	case r.ctx.Err() != nil:
		return r.ctx.Err()
	case outcome == nil:
		return r.catalog.Backlog.Done(r.ctx, c.Task)
	case errors.Is(outcome, copier.ErrUnfinished):
		return r.requeue(c)
	}
	wait := r.backoff(c.Task.Tries)
	if errors.Is(outcome, copies.ErrSumDiffers) {
		wait = refusedCopyDelay
	}
	c.Task.Tries++
	c.Task.Cause = outcome.Error()
	if !slices.ContainsFunc(expectedFailures, func(err error) bool { return errors.Is(outcome, err) }) {
		r.failed = append(r.failed, c)
	}
	return r.postpone(c, time.Now().Add(wait))
}

// requeue leaves a task for the next round, behind those that fell due meanwhile.
func (r *round) requeue(c *backlog.InodeInfo) error {
	r.more = true
	return r.postpone(c, time.Now())
}

func (r *round) postpone(c *backlog.InodeInfo, until time.Time) error {
	c.Task.Due = until
	c.Task.Cancelled = false
	return r.catalog.Backlog.Postpone(r.ctx, c.Task)
}

// logFailures logs one line for a round, since a failed repo fails every file.
func (r *round) logFailures() {
	if len(r.failed) > 0 {
		first := r.failed[0]
		r.log.Warn("could not archive; will try again", slog.Int("files", len(r.failed)),
			slog.Uint64("first_inode", uint64(first.Task.Ino)), slog.String("first_path", first.Path.String()), slog.String("error", first.Task.Cause))
	}
}
