package admin

import (
	"context"
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/rpc/call"
	"github.com/scout-archive/scout/internal/volume/format"
)

// Queue lists the waiting work that is the caller's, or for an administrator all of it. It needs no agent.
const Queue call.Method[QueueRequest, []Work] = "queue"

// queuePage is the most entries in one answer.
const queuePage = 1000

// A QueueRequest says what to list.
type QueueRequest struct {
	// Cancelled includes the copies that have been put off.
	Cancelled bool
}

// A WorkKind is what some Work waits for.
type WorkKind string

// The kinds of Work, in the order in which they are listed.
const (
	WorkRead    WorkKind = "read"    // a program waits for offline data
	WorkAhead   WorkKind = "ahead"   // a list; the file is the next that its reader will open
	WorkStage   WorkKind = "stage"   // a file is queued
	WorkArchive WorkKind = "archive" // a file lacks a copy
)

// Work is one thing that waits for an agent. A field that means nothing for its kind is zero.
type Work struct {
	Kind WorkKind
	Ino  format.Ino
	// Path is from the root of the volume; empty if the file has no name that the caller may see.
	Path string
	// UID is who asked, or for a copy, the file's owner.
	UID  uint32
	Node format.MemberID
	PID  uint32
	// Files is how many of a list are unread.
	Bytes, Files uint64
	Since, Due   time.Time
	Tries        uint32
	Error        string
	Cancelled    bool
	// Failed marks a file to stage that is no longer tried, from Since on.
	Failed bool
}

func (s *service) queueRoutes() call.Routes { return call.Routes{Queue.Handle(s.queue)} }

func (s *service) queue(ctx context.Context, request QueueRequest, send func([]Work) error) error {
	q := &queueLister{newWaiting(ctx, s.client), request, send}
	for _, list := range []func() error{q.listReaders, q.listLists, q.listStages, q.listCopies} {
		if err := list(); err != nil {
			return err
		}
	}
	return nil
}

type queueLister struct {
	waiting
	QueueRequest
	send func([]Work) error
}

func (q *queueLister) listReaders() error {
	readers, err := q.readers()
	if err != nil {
		return err
	}
	return listAs(q, readers, func(r recall.Waiter) Work {
		return Work{Kind: WorkRead, Ino: r.Ino, UID: r.UID, Node: r.Node, PID: r.PID, Bytes: r.Length, Since: r.Since}
	})
}

func (q *queueLister) listLists() error {
	lists, err := q.lists()
	if err != nil {
		return err
	}
	return listAs(q, lists, func(l openList) Work {
		return Work{Kind: WorkAhead, Ino: l.next, UID: l.UID, Files: l.Count - l.Next, Since: l.Since, Error: l.Cause}
	})
}

func (q *queueLister) listStages() error {
	return q.eachStage(func(page []format.Stage) error {
		return listAs(q, page, func(s format.Stage) Work {
			return Work{
				Kind: WorkStage, Ino: s.Ino, UID: s.UID, Bytes: s.Bytes,
				Since: s.Since, Due: s.Due, Tries: s.Tries, Error: s.Cause, Failed: s.Failed(),
			}
		})
	})
}

func (q *queueLister) listCopies() error {
	return q.client.Catalog.Backlog.Pending(q.ctx, func(page []backlog.InodeInfo) error {
		return listAs(q, q.lacking(page, q.Cancelled), func(c backlog.InodeInfo) Work {
			w, _ := c.PendingCopy(q.now)
			return Work{
				Kind: WorkArchive, Ino: c.Task.Ino, UID: c.Attr.UID, Bytes: c.Attr.Size,
				Since: c.Changed, Due: w.Due, Tries: w.Tries, Error: w.Cause, Cancelled: w.Cancelled,
			}
		})
	})
}

// listAs sends some entries, with their paths.
func listAs[T any](q *queueLister, entries []T, describe func(T) Work) error {
	for page := range slices.Chunk(entries, queuePage) {
		work, inos := make([]Work, len(page)), make([]format.Ino, len(page))
		for i, entry := range page {
			work[i] = describe(entry)
			inos[i] = work[i].Ino
		}
		paths, err := listingSession(q.ctx, q.client.Files).Query().Paths(q.ctx, inos)
		if err != nil {
			return err
		}
		// Long paths fill an answer sooner.
		var answer []Work
		size := 0
		for i, w := range work {
			w.Path = paths[i].String()
			answer, size = append(answer, w), size+len(w.Path)
			if size < batchBytes && i < len(work)-1 {
				continue
			}
			if err := q.send(answer); err != nil {
				return err
			}
			answer, size = nil, 0
		}
	}
	return nil
}
