package admin

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// The kernel asks again, within retryPause, for pages that it could not read ahead.
const (
	retryPause = 50 * time.Millisecond
	maxRetries = 4
)

// A canceller drops the caller's waiting work: for the files named, or with the
// root of the volume, all of it.
type canceller struct {
	*walk
	work           waiting
	recursive, all bool
	named          map[format.Ino]bool
	count          controlpb.Cancelled
}

func (c *canceller) apply(it item) error {
	c.all = c.all || it.Ino == format.RootIno
	if c.all {
		return nil
	}
	return c.eachFile(it, c.recursive, func(it item) error {
		c.named[it.Ino] = true
		return nil
	})
}

func (c *canceller) spares(ino format.Ino) bool { return !c.all && !c.named[ino] }

func (c *canceller) finish() error {
	for _, drop := range []func() error{c.dropLists, c.dropStages, c.dropReaders, c.putOffCopies} {
		if err := drop(); err != nil {
			return err
		}
	}
	return errors.Join(c.member.Node.Commits.Sync(c.ctx), c.stream.Send(&controlpb.FileBatch{Cancelled: &c.count}))
}

func (c *canceller) dropLists() error {
	lists, err := c.work.lists()
	for _, l := range lists {
		if err == nil && !c.spares(l.next) {
			c.count.Lists++
			err = c.member.Catalog.StageQueue.DropList(c.ctx, l.ID)
		}
	}
	return err
}

func (c *canceller) dropStages() error {
	return c.work.eachStage(func(page []format.Stage) error {
		page = slices.DeleteFunc(page, func(s format.Stage) bool { return c.spares(s.Ino) })
		c.count.Stages += uint64(len(page))
		return c.member.Catalog.StageQueue.Drop(c.ctx, page)
	})
}

// dropReaders goes on cancelling a thread's reads of a file until it gives up.
func (c *canceller) dropReaders() error {
	type reader struct {
		node format.MemberID
		pid  uint32
		ino  format.Ino
	}
	cancelled := map[reader]bool{}
	for try := range maxRetries {
		waiters, err := c.work.readers()
		waiters = slices.DeleteFunc(waiters, func(w recall.Waiter) bool {
			return c.spares(w.Ino) || try > 0 && !cancelled[reader{w.Node, w.PID, w.Ino}]
		})
		if err != nil || len(waiters) == 0 {
			return err
		}
		for _, w := range waiters {
			cancelled[reader{w.Node, w.PID, w.Ino}] = true
		}
		n, err := c.member.Agents.CancelWaiters(c.ctx, waiters)
		if err != nil {
			return err
		}
		if try == 0 {
			c.count.Readers = uint64(n)
		}
		time.Sleep(retryPause)
	}
	return nil
}

func (c *canceller) putOffCopies() error {
	putOff := func(files []backlog.InodeInfo) error {
		files = c.work.lacking(files, false)
		c.count.Copies += uint64(len(files))
		return c.member.Catalog.Backlog.Cancel(c.ctx, files, c.work.now)
	}
	if c.all {
		return c.member.Catalog.Backlog.Pending(c.ctx, putOff)
	}
	for inos := range slices.Chunk(slices.Sorted(maps.Keys(c.named)), queuePage) {
		files, err := c.member.Catalog.Backlog.DescribeWithTasks(c.ctx, inos)
		if err == nil {
			err = putOff(files)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
