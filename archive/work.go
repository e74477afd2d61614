package archive

import (
	"errors"
	"log/slog"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/client"
)

// maxDoublings caps the time between the tries of a task at 256 polls.
const maxDoublings = 8

var errStillOpen = errors.New("deleted, but still open")

// A round is the tasks that were found due together.
type round struct {
	*session
	batch  copier.Batch
	now    time.Time
	failed []*client.Candidate
}

// work does one page of the tasks that are due. Each is then gone, or has a later time.
func (s *session) work() (more bool, err error) {
	r := &round{session: s, now: time.Now()}
	due, err := s.client.Backlog().Due(s.ctx, r.now, pageSize)
	if err != nil || len(due) == 0 {
		return false, err
	}
	if r.batch.Policy, err = s.policies.Current(s.ctx); err != nil {
		return false, err
	}
	defer r.report()
	defer s.claims.drop(&r.batch)
	for i := range due {
		if err := r.begin(&due[i]); err != nil {
			return false, err
		}
	}
	r.batch.Until = time.Now().Add(s.turn)
	if err := s.copier.Copy(s.ctx, &r.batch); err != nil {
		return false, err
	}
	for _, j := range r.batch.Jobs {
		more = more || errors.Is(j.Err, copier.ErrUnfinished)
		if err := r.settle(j.File, j.Err); err != nil {
			return false, err
		}
	}
	return more || len(due) == pageSize, nil
}

// begin does a task, unless that means copying, which it adds to the batch.
func (r *round) begin(c *client.Candidate) error {
	switch {
	case c.Err != nil:
		return r.settle(c, c.Err)
	case c.Moved:
		return r.settle(c, r.visit(c))
	case c.Leftovers && c.Deleted && !c.Gone:
		return r.settle(c, errStillOpen)
	case c.Leftovers:
		if err := r.client.Catalog().Retire(r.ctx, c.Task.Ino); err != nil {
			return r.settle(c, err)
		}
	}
	if c.Deleted || c.Attr.Type() != client.Regular {
		return r.settle(c, nil)
	}
	v := r.batch.Policy.Judge(c, r.now)
	c.Task.Version, c.Task.Since = c.Attr.DataVersion, v.Since
	switch {
	case v.Satisfied:
		return r.settle(c, nil)
	case v.Due.After(r.now):
		return r.postpone(c, v.Due)
	case !r.claims.try(&r.batch, c.Task.Ino):
		return r.postpone(c, r.now.Add(r.poll))
	}
	r.batch.Jobs = append(r.batch.Jobs, &copier.Job{File: c, Repos: v.Repos})
	return nil
}

// visit gives a task to all that a directory holds. The index has no entry for
// the files under one that is renamed, though other rules may now match them.
func (r *round) visit(dir *client.Candidate) error {
	for after := uint64(0); !dir.Deleted; {
		entries, err := r.client.ReadDir(r.ctx, dir.Task.Ino, after, 1000)
		if err != nil {
			return err
		}
		if len(entries) == 0 {
			break
		}
		var tasks []client.Task
		for _, e := range entries {
			if after = e.Pos; e.Type == client.Regular || e.Type == client.Directory {
				tasks = append(tasks, client.Task{Ino: e.Ino, Due: r.now})
			}
		}
		if err := r.client.Backlog().Add(r.ctx, tasks); err != nil {
			return err
		}
	}
	return r.client.Backlog().Visited(r.ctx, dir)
}

// settle ends a task, or sets the time of its next try.
func (r *round) settle(c *client.Candidate, outcome error) error {
	switch {
	case r.ctx.Err() != nil:
		return r.ctx.Err()
	case outcome == nil:
		return r.client.Backlog().Done(r.ctx, c.Task)
	case errors.Is(outcome, copier.ErrUnfinished):
		return r.postpone(c, time.Now()) // behind those that fell due meanwhile
	}
	wait := r.poll << min(c.Task.Tries, maxDoublings)
	c.Task.Tries, c.Task.Cause = c.Task.Tries+1, outcome.Error()
	if !errors.Is(outcome, client.ErrVersionMoved) && !errors.Is(outcome, syscall.ESTALE) && !errors.Is(outcome, errStillOpen) {
		r.failed = append(r.failed, c)
	}
	return r.postpone(c, time.Now().Add(wait))
}

func (r *round) postpone(c *client.Candidate, until time.Time) error {
	c.Task.Due = until
	return r.client.Backlog().Postpone(r.ctx, c.Task)
}

// report logs one line for a round, since a failed repo fails every file.
func (r *round) report() {
	if len(r.failed) > 0 {
		first := r.failed[0]
		r.log.Warn("could not archive; will try again", slog.Int("files", len(r.failed)),
			slog.Uint64("first_inode", uint64(first.Task.Ino)), slog.String("first_path", first.Path), slog.String("error", first.Task.Cause))
	}
}
