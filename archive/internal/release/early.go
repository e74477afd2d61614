package release

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// quietTime is how long an open file must have been left alone for a copy of it to be worth making.
	quietTime = 10 * time.Second
	// A batch is cut short at this many tasks, or bytes, or a tenth of the device, so that releases can follow soon.
	batchTasks = 10000
	batchBytes = 1 << 30
	// tasksPerRead is how many are looked at in one go. Those beyond the batch are looked at in vain.
	tasksPerRead = 512
	// followPages bounds the catching up with the index of changes before each batch.
	followPages = 4
)

var errBusy = errors.New("another batch of copies is under way")

// An earlyBatch is one batch of copies that cannot wait for their rules' delay.
type earlyBatch struct {
	*Releaser
	inUse
	ctx context.Context
	// Files that changed after cutoff are left to their rules. As a last resort,
	// those that are being written are taken too.
	cutoff     time.Time
	lastResort bool
	// after is the last task that was looked at, and exhausted is set if none follows.
	after     format.Task
	exhausted bool
}

// archiveWaiting copies one batch of the files whose delay has yet to pass. It reports whether any
// got a copy, or may get one at the next call. It returns errBusy if any agent has a batch under way.
func (rel *Releaser) archiveWaiting(ctx context.Context, cutoff time.Time, lastResort bool) (copied bool, err error) {
	began := false
	err = rel.cluster.Exclusively(ctx, "copies", false, func() (err error) {
		began = true
		copied, err = (&earlyBatch{Releaser: rel, ctx: ctx, cutoff: cutoff, lastResort: lastResort}).run()
		return err
	})
	if !began && errors.Is(err, syscall.EAGAIN) {
		return false, errBusy
	}
	return copied, err
}

func (b *earlyBatch) run() (copied bool, err error) {
	// The files that filled the device may have no tasks yet, and only files with tasks are found.
	behind := true
	for pages := 0; behind && pages < followPages; pages++ {
		if behind, err = b.archiver.Follow(); err != nil {
			return false, err
		}
	}
	usage, err := b.cluster.Usage(b.ctx)
	if err == nil {
		b.inUse, _, err = b.askNodes(b.ctx, false)
	}
	for err == nil && !copied && !b.exhausted {
		var tasks []format.Task
		if tasks, err = b.nextBatch(min(batchBytes, usage.Data.Total/10)); err == nil {
			copied, err = b.copy(tasks)
		}
	}
	return err == nil && (copied || behind), err
}

// nextBatch takes tasks until their files have about so many bytes.
func (b *earlyBatch) nextBatch(limit uint64) (tasks []format.Task, err error) {
	for bytes := uint64(0); bytes <= limit && len(tasks) < batchTasks; {
		waiting, err := b.catalog.Backlog.TasksAfter(b.ctx, b.after, tasksPerRead)
		b.exhausted = len(waiting) == 0
		if err != nil || b.exhausted {
			return tasks, err
		}
		for i := 0; i < len(waiting) && bytes <= limit; i++ {
			c := &waiting[i]
			b.after = c.Task
			if b.shouldCopy(c) {
				if err := b.catalog.Backlog.Recount(b.ctx, c); err != nil {
					return nil, err
				}
				tasks = append(tasks, c.Task)
				bytes += c.Attr.Blocks * blockdev.BlockSize
			}
		}
	}
	return tasks, nil
}

// shouldCopy reports whether copying a file now is likely to let it be released. A file that is
// being written is not worth it, since the next write would make the copy useless.
func (b *earlyBatch) shouldCopy(c *backlog.InodeInfo) bool {
	switch ino, now := c.Task.Ino, time.Now(); {
	case c.Err != nil || c.Deleted || c.Attr.Type() != format.Regular || c.Attr.Blocks == 0 || c.Attr.ArchivedVersion == c.Attr.DataVersion:
		return false
	case b.needed[ino] || c.Attr.Pinned || c.Requirement(now).Satisfied:
		return false
	case b.lastResort:
		return true
	case c.Attr.Base != 0 && c.Attr.Base == c.Attr.ArchivedVersion:
		return false // it can be released as it is
	default:
		since := c.Requirement(now).Since
		return !since.After(b.cutoff) && (!b.open[ino] || now.Sub(since) > quietTime)
	}
}

// copy ends the tasks of the files that got their copies, and notes the failure of the others.
func (b *earlyBatch) copy(tasks []format.Task) (copied bool, err error) {
	if len(tasks) == 0 {
		return false, nil
	}
	inos := make([]format.Ino, len(tasks))
	for i, t := range tasks {
		inos[i] = t.Ino
	}
	failures, err := b.archiver.ArchiveNow(b.ctx, inos)
	for i := 0; i < len(failures) && err == nil; i++ {
		t := tasks[i]
		if failures[i] == nil {
			b.copies.Add(1)
			copied = true
			err = b.catalog.Backlog.Done(b.ctx, t)
		} else if !errors.Is(failures[i], inode.ErrVersionMoved) && !errors.Is(failures[i], syscall.ESTALE) {
			b.lastCopyFailure.Store(new(time.Now()))
			t.Cause = failures[i].Error()
			err = b.catalog.Backlog.Postpone(b.ctx, t)
		}
	}
	return copied, err
}
