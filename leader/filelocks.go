package leader

import (
	"slices"
	"time"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock/filelock"
)

// fileLocks holds the flock, fcntl and OFD locks of programs on all nodes.
// Each request gets exactly one reply, in the order of the member's stream.
type fileLocks struct {
	table filelock.Table
	queue []*fileLockRequest
}

type fileLockRequest struct {
	member *member
	id     uint64
	kind   wire.FileLockRequest_Kind
	lock   filelock.Lock
	since  time.Time
	// unwait is set while the table counts the request as waiting.
	unwait func()
}

func (r *fileLockRequest) reply(outcome wire.FileLockReply_Outcome, conflict *wire.FileLock) {
	r.member.post(&wire.Down{Body: &wire.Down_FileLock{FileLock: &wire.FileLockReply{
		Id: r.id, Outcome: outcome, Conflict: conflict,
	}}})
}

func (r *fileLockRequest) stopWaiting() {
	if r.unwait != nil {
		r.unwait()
		r.unwait = nil
	}
}

func (l *leader) requestFileLock(m *member, in *wire.FileLockRequest) {
	r := &fileLockRequest{member: m, id: in.GetId(), kind: in.GetKind(), lock: in.GetLock().Lock(), since: time.Now()}
	r.lock.Owner.Node = uint64(m.id)
	l.fileLocks.queue = append(l.fileLocks.queue, r)
	l.serveFileLocks()
}

func (l *leader) cancelFileLock(m *member, id uint64) {
	l.fileLocks.queue = slices.DeleteFunc(l.fileLocks.queue, func(r *fileLockRequest) bool {
		if r.member != m || r.id != id {
			return false
		}
		r.stopWaiting()
		r.reply(wire.FileLockReply_CANCELLED, nil)
		return true
	})
}

// resetFileLocks replaces a member's locks with those that it reports, and forgets its requests.
func (l *leader) resetFileLocks(id format.MemberID, held []*wire.FileLock) {
	f := &l.fileLocks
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
	l.serveFileLocks()
}

// serveFileLocks goes round until no request can be answered, as each answer may free a lock.
func (l *leader) serveFileLocks() {
	f := &l.fileLocks
	for again := l.recovered; again; {
		before := len(f.queue)
		fresh := slices.ContainsFunc(f.queue, func(r *fileLockRequest) bool { return r.unwait == nil })
		f.queue = slices.DeleteFunc(f.queue, f.try)
		again = fresh || len(f.queue) < before
	}
}

func (f *fileLocks) try(r *fileLockRequest) (answered bool) {
	outcome := wire.FileLockReply_CONFLICT
	switch {
	case r.kind == wire.FileLockRequest_TEST:
		if other, found := f.table.Conflict(r.lock); found {
			r.reply(outcome, wire.FromFileLock(other))
			return true
		}
		outcome = wire.FileLockReply_OK
	case f.table.Set(r.lock):
		outcome = wire.FileLockReply_OK
	case r.kind == wire.FileLockRequest_WAIT && r.unwait != nil:
		return false
	case r.kind == wire.FileLockRequest_WAIT:
		unwait, deadlock := f.table.Wait(r.lock)
		if !deadlock {
			r.unwait = unwait
			return false
		}
		outcome = wire.FileLockReply_DEADLOCK
	}
	r.stopWaiting()
	r.reply(outcome, nil)
	return true
}
