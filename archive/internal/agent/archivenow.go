package agent

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/archive/internal/copier"
	"github.com/scout-archive/scout/archive/internal/policy"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/volume/format"
)

// ArchiveNow copies files whatever their delay. Their tasks stay, and find nothing to do.
func (w *worker) ArchiveNow(ctx context.Context, inos []format.Ino) ([]error, error) {
	distinct := slices.Compact(slices.Sorted(slices.Values(inos)))
	batch := &copier.Batch{}
	if err := w.copying.lock(ctx, batch, distinct); err != nil {
		return nil, err
	}
	defer w.copying.unlock(batch)
	files, err := w.catalog.Backlog.Describe(ctx, distinct)
	if err != nil {
		return nil, err
	}
	batch.Policy, err = w.policies.Current(ctx)
	if err != nil {
		return nil, err
	}
	jobs := make(map[format.Ino]*copier.Job, len(files))
	for i := range files {
		j := jobFor(batch.Policy, &files[i])
		jobs[files[i].Task.Ino] = j
		if len(j.Repos) > 0 {
			batch.Jobs = append(batch.Jobs, j)
		}
	}
	if err := w.copyAmongAgents(ctx, batch); err != nil {
		return nil, err
	}
	failures := make([]error, len(inos))
	for i, ino := range inos {
		failures[i] = jobs[ino].Err
	}
	return failures, nil
}

// copyAmongAgents does all the jobs of a batch, though other agents may be at some of them.
func (w *worker) copyAmongAgents(ctx context.Context, batch *copier.Batch) error {
	for todo := batch.Jobs; ; {
		ours, later, release := w.leaseLargeFiles(ctx, todo)
		err := w.copier.Copy(ctx, &copier.Batch{Policy: batch.Policy, Jobs: ours})
		release()
		if err != nil {
			return err
		}
		for _, j := range ours {
			if errors.Is(j.Err, copies.ErrOvertaken) {
				j.Err = nil
				later = append(later, j)
			}
		}
		if todo = later; len(todo) == 0 {
			return nil
		}
		if !sleep(ctx, w.poll/10) {
			return ctx.Err()
		}
	}
}

// jobFor returns a job with no repos if its outcome is known already.
func jobFor(p *policy.Policy, file *backlog.InodeInfo) *copier.Job {
	j := &copier.Job{File: file}
	switch {
	case file.Err != nil:
		j.Err = file.Err
	case file.Deleted:
		j.Err = syscall.ESTALE
	case file.Attr.Type() == format.Directory:
		j.Err = syscall.EISDIR
	case file.Attr.Type() != format.Regular:
		j.Err = syscall.EINVAL
	default:
		if v := file.Requirement(time.Now()); !v.Satisfied {
			j.Repos = v.Repos
		} else if len(file.Copies) == 0 {
			j.Err = p.WhyNoCopies(file)
		}
	}
	return j
}
