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
	member *member.Member
	caller *Caller
	now    time.Time
}

func newWaiting(ctx context.Context, m *member.Member) waiting {
	return waiting{ctx, m, CallerOf(ctx), time.Now()}
}

func (w *waiting) foreign(uid uint32) bool { return uid != w.caller.UID && !w.caller.Administers() }

func (w *waiting) readers() ([]recall.Waiter, error) {
	all, err := w.member.Agents.Waiters(w.ctx)
	return slices.DeleteFunc(all, func(r recall.Waiter) bool { return w.foreign(r.UID) }), err
}

// An openList is a list, with the next file that its reader will open.
type openList struct {
	format.StageList
	next format.Ino
}

func (w *waiting) lists() (open []openList, err error) {
	all, err := w.member.Catalog.StageQueue.Lists(w.ctx)
	for _, l := range slices.DeleteFunc(all, func(l format.StageList) bool { return w.foreign(l.UID) }) {
		l, unread, err := w.member.Catalog.StageQueue.Unread(w.ctx, l.ID, 1)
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
	uids, err := w.member.Catalog.StageQueue.Users(w.ctx)
	for _, uid := range slices.DeleteFunc(uids, w.foreign) {
		for after := (format.Stage{UID: uid}); err == nil; {
			var page []format.Stage
			if page, err = w.member.Catalog.StageQueue.After(w.ctx, after, queuePage); err != nil || len(page) == 0 {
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
