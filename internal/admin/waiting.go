package admin

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/catalog/stagequeue"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/volume/format"
)

// waiting finds the waiting work that a user may see and cancel: what they asked
// for, and the copying of the files that they own.
type waiting struct {
	ctx    context.Context
	client *member.Member
	user   *user
	now    time.Time
}

func newWaiting(ctx context.Context, c *member.Member) waiting {
	return waiting{ctx, c, userOf(ctx), time.Now()}
}

func (w *waiting) foreign(uid uint32) bool { return uid != w.user.uid && !w.user.administers() }

func (w *waiting) readers() ([]recall.Waiter, error) {
	all, err := w.client.Agents.Waiters(w.ctx)
	return slices.DeleteFunc(all, func(r recall.Waiter) bool { return w.foreign(r.UID) }), err
}

// An openList is a list, with the next file that its reader will open.
type openList struct {
	format.List
	next format.Ino
}

func (w *waiting) lists() (open []openList, err error) {
	all, err := w.client.Catalog.StageQueue.Lists(w.ctx)
	for _, l := range slices.DeleteFunc(all, func(l format.List) bool { return w.foreign(l.UID) }) {
		l, unread, err := w.client.Catalog.StageQueue.Unread(w.ctx, l.ID, 1)
		if err != nil && !errors.Is(err, stagequeue.ErrNoList) {
			return nil, err
		}
		if len(unread) > 0 {
			open = append(open, openList{l, unread[0]})
		}
	}
	return open, err
}

func (w *waiting) eachStage(each func([]format.Stage) error) error {
	uids, err := w.client.Catalog.StageQueue.Users(w.ctx)
	for _, uid := range slices.DeleteFunc(uids, w.foreign) {
		for after := (format.Stage{UID: uid}); err == nil; {
			var page []format.Stage
			if page, err = w.client.Catalog.StageQueue.After(w.ctx, after, queuePage); err != nil || len(page) == 0 {
				break
			}
			after = page[len(page)-1]
			err = each(page)
		}
	}
	return err
}

// lacking keeps the files that lack a copy.
func (w *waiting) lacking(files []backlog.InodeInfo, evenCancelled bool) []backlog.InodeInfo {
	return slices.DeleteFunc(files, func(c backlog.InodeInfo) bool {
		wait, waits := c.PendingCopy(w.now)
		return !waits || w.foreign(c.Attr.UID) || wait.Cancelled && !evenCancelled
	})
}
