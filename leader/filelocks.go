package leader

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock/filelock"
)

// A fileLockServer holds the flock, fcntl and OFD locks of programs on all nodes.
// Each request gets exactly one reply, in the order of the member's stream.
// It is guarded by memberTable.mu.
type fileLockServer struct {
	table   filelock.Table
	queue   []*fileLockRequest
	serving bool // every member has reported the locks that it holds
}

type fileLockRequest struct {
	member *member
	id     uint64
	kind   leaderpb.FileLockRequest_Kind
	lock   filelock.Lock
	since  time.Time
	// cancelWait is set while the table counts the request as waiting.
	cancelWait func()
}

func (r *fileLockRequest) reply(outcome leaderpb.FileLockReply_Outcome, conflict *leaderpb.FileLock) {
	r.member.post(&leaderpb.ToMember{Body: &leaderpb.ToMember_FileLock{FileLock: &leaderpb.FileLockReply{
		Id: r.id, Outcome: outcome, Conflict: conflict,
	}}})
}

func (r *fileLockRequest) stopWaiting() {
	if r.cancelWait != nil {
		r.cancelWait()
		r.cancelWait = nil
	}
}

func (f *fileLockServer) request(m *member, in *leaderpb.FileLockRequest) {
	r := &fileLockRequest{member: m, id: in.GetId(), kind: in.GetKind(), lock: in.GetLock().Lock(), since: time.Now()}
	r.lock.Owner.Node = uint64(m.id)
	f.queue = append(f.queue, r)
	f.serve()
}

// cancel does nothing if the request has been answered; the member then gets that answer.
func (f *fileLockServer) cancel(m *member, id uint64) {
	f.queue = slices.DeleteFunc(f.queue, func(r *fileLockRequest) bool {
		if r.member != m || r.id != id {
			return false
		}
		r.stopWaiting()
		r.reply(leaderpb.FileLockReply_CANCELLED, nil)
		return true
	})
}

// reset replaces a member's locks with those that it reports, and forgets its requests.
func (f *fileLockServer) reset(id format.MemberID, held []*leaderpb.FileLock) {
	f.queue = slices.DeleteFunc(f.queue, func(r *fileLockRequest) bool {
		if r.member.id == id {
			r.stopWaiting()
		}
		return r.member.id == id
	})
	f.table.DropNode(uint64(id))
	for _, h := range held {
		reported := h.Lock()
		reported.Owner.Node = uint64(id)
		f.table.Set(reported)
	}
	f.serve()
}

// resume starts answering requests.
func (f *fileLockServer) resume() {
	f.serving = true
	f.serve()
}

// serve goes round until no request can be answered, as each answer may free a lock.
func (f *fileLockServer) serve() {
	for again := f.serving; again; {
		before := len(f.queue)
		fresh := slices.ContainsFunc(f.queue, func(r *fileLockRequest) bool { return r.cancelWait == nil })
		f.queue = slices.DeleteFunc(f.queue, f.try)
		again = fresh || len(f.queue) < before
	}
}

// try answers a request, unless it has to wait.
func (f *fileLockServer) try(r *fileLockRequest) (answered bool) {
	outcome := leaderpb.FileLockReply_CONFLICT
	switch {
	case r.kind == leaderpb.FileLockRequest_TEST:
		if other, found := f.table.Conflict(r.lock); found {
			r.reply(outcome, leaderpb.FromFileLock(other))
			return true
		}
		outcome = leaderpb.FileLockReply_OK
	case f.table.Set(r.lock):
		outcome = leaderpb.FileLockReply_OK
	case r.kind == leaderpb.FileLockRequest_WAIT && r.cancelWait != nil:
		return false
	case r.kind == leaderpb.FileLockRequest_WAIT:
		cancelWait, deadlock := f.table.Wait(r.lock)
		if !deadlock {
			r.cancelWait = cancelWait
			return false
		}
		outcome = leaderpb.FileLockReply_DEADLOCK
	}
	r.stopWaiting()
	r.reply(outcome, nil)
	return true
}
