package admin

import (
	"slices"

	"github.com/scout-archive/scout/internal/catalog/backlog"
	"github.com/scout-archive/scout/internal/fs/recall"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// queuePage is the most entries in one answer.
const queuePage = 1000

func (s *Service) Queue(in *controlpb.QueueRequest, out controlpb.Control_QueueServer) error {
	q := &queueLister{waiting: newWaiting(out.Context(), s.member), cancelled: in.Cancelled, send: out.Send}
	for _, list := range []func() error{q.listReaders, q.listLists, q.listStages, q.listCopies} {
		if err := list(); err != nil {
			return err
		}
	}
	return nil
}

type queueLister struct {
	waiting
	cancelled bool // whether to list the copies that have been put off
	send      func(*controlpb.WorkBatch) error
}

func (q *queueLister) listReaders() error {
	readers, err := q.readers()
	if err != nil {
		return err
	}
	return listAs(q, readers, func(r recall.Waiter) *controlpb.Work {
		return &controlpb.Work{Kind: controlpb.Work_READ, Ino: uint64(r.Ino), Uid: r.UID, Node: uint64(r.Node), Pid: r.PID, Bytes: r.Length, Since: rpc.Timestamp(r.Since)}
	})
}

func (q *queueLister) listLists() error {
	lists, err := q.lists()
	if err != nil {
		return err
	}
	return listAs(q, lists, func(l openList) *controlpb.Work {
		return &controlpb.Work{Kind: controlpb.Work_AHEAD, Ino: uint64(l.next), Uid: l.UID, Files: l.Count - l.Next, Since: rpc.Timestamp(l.Since), LastError: l.Cause}
	})
}

func (q *queueLister) listStages() error {
	return q.eachStage(func(page []format.Stage) error {
		return listAs(q, page, func(s format.Stage) *controlpb.Work {
			return &controlpb.Work{
				Kind: controlpb.Work_STAGE, Ino: uint64(s.Ino), Uid: s.UID, Bytes: s.Bytes,
				Since: rpc.Timestamp(s.Since), Due: rpc.Timestamp(s.Due), Tries: s.Tries, LastError: s.Cause, Failed: s.Failed(),
			}
		})
	})
}

func (q *queueLister) listCopies() error {
	return q.member.Catalog.Backlog.Pending(q.ctx, func(page []backlog.InodeInfo) error {
		return listAs(q, q.lacking(page, q.cancelled), func(c backlog.InodeInfo) *controlpb.Work {
			w, _ := c.PendingCopy(q.now)
			return &controlpb.Work{
				Kind: controlpb.Work_ARCHIVE, Ino: uint64(c.Task.Ino), Uid: c.Attr.UID, Bytes: c.Attr.Size,
				Since: rpc.Timestamp(c.Changed), Due: rpc.Timestamp(w.Due), Tries: w.Tries, LastError: w.Cause, Cancelled: w.Cancelled,
			}
		})
	})
}

// listAs sends some entries, with their paths.
func listAs[T any](q *queueLister, entries []T, describe func(T) *controlpb.Work) error {
	for page := range slices.Chunk(entries, queuePage) {
		work, inos := make([]*controlpb.Work, len(page)), make([]format.Ino, len(page))
		for i, entry := range page {
			work[i] = describe(entry)
			inos[i] = format.Ino(work[i].Ino)
		}
		paths, err := listingSession(q.ctx, q.member.Files).Query().Paths(q.ctx, inos)
		if err != nil {
			return err
		}
		// Long paths fill an answer sooner.
		var answer []*controlpb.Work
		size := 0
		for i, w := range work {
			w.Path = paths[i].String()
			answer, size = append(answer, w), size+len(w.Path)
			if size < BatchBytes && i < len(work)-1 {
				continue
			}
			if err := q.send(&controlpb.WorkBatch{Work: answer}); err != nil {
				return err
			}
			answer, size = nil, 0
		}
	}
	return nil
}
