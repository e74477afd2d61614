// Package filelocks has the flock and fcntl locks of one node's programs. The leader decides
// every request. The node keeps a copy of what it holds, because the leader has them
// only in memory, and the next one rebuilds its table from the members' copies.
package filelocks

import (
	"context"
	"maps"
	"slices"
	"sync"
	"syscall"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/lock/filelock"
)

// A Session is the node's stream of messages to whoever leads.
type Session struct {
	// Mutex is held across each change and the message that tells of it, and across the report to a new leader.
	Mutex sync.Locker
	// Post sends a message, and does not wait. It is called with the mutex held.
	Post func(*leaderpb.ToLeader)
	// Wait blocks until ready is closed, ctx ends or the node fails.
	Wait func(ctx context.Context, ready <-chan struct{}) error
	// Member returns the node's id.
	Member func() uint64
}

// A Table is one node's locks and open requests. It is safe for concurrent use.
type Table struct {
	session Session // its mutex guards the rest

	held        filelock.Table
	requests    map[uint64]*fileRequest
	lastRequest uint64
}

// New returns a table that holds nothing.
func New(s Session) *Table { return &Table{session: s, requests: map[uint64]*fileRequest{}} }

// A fileRequest is a program's request for a flock or fcntl lock, until the leader answers.
type fileRequest struct {
	*leaderpb.FileLockRequest
	cancelled bool
	reply     *leaderpb.FileLockReply
	answered  chan struct{}
}

// Set takes, changes or drops a lock. A conflict gives EAGAIN, or with
// wait, waits until ctx ends.
func (f *Table) Set(ctx context.Context, l filelock.Lock, wait bool) error {
	kind := leaderpb.FileLockRequest_TRY
	if wait {
		kind = leaderpb.FileLockRequest_WAIT
	}
	reply, err := f.request(ctx, l, kind)
	if err != nil {
		return err
	}
	switch reply.GetOutcome() {
	case leaderpb.FileLockReply_CONFLICT:
		return syscall.EAGAIN
	case leaderpb.FileLockReply_DEADLOCK:
		return syscall.EDEADLK
	case leaderpb.FileLockReply_CANCELLED:
		return context.Cause(ctx)
	default:
		return nil
	}
}

// Test returns a lock that stands in the way of l, or one of type
// Unlock. A holder on another node has PID 0.
func (f *Table) Test(ctx context.Context, l filelock.Lock) (filelock.Lock, error) {
	reply, err := f.request(ctx, l, leaderpb.FileLockRequest_TEST)
	other := reply.GetConflict().Lock()
	if other.Owner.Node != f.session.Member() {
		other.PID = 0
	}
	return other, err
}

func (f *Table) request(ctx context.Context, l filelock.Lock, kind leaderpb.FileLockRequest_Kind) (*leaderpb.FileLockReply, error) {
	l.Owner.Node = f.session.Member()
	f.session.Mutex.Lock()
	if l.Type == filelock.Unlock && !f.held.Holds(l.Ino, l.Flock, l.Owner) {
		f.session.Mutex.Unlock()
		return &leaderpb.FileLockReply{}, nil // every close asks this
	}
	if kind != leaderpb.FileLockRequest_TEST {
		f.weaken(l)
	}
	f.lastRequest++
	r := &fileRequest{
		FileLockRequest: &leaderpb.FileLockRequest{Id: f.lastRequest, Kind: kind, Lock: leaderpb.FromFileLock(l)},
		answered:        make(chan struct{}),
	}
	f.requests[r.GetId()] = r
	f.post(r)
	f.session.Mutex.Unlock()

	if f.session.Wait(ctx, r.answered) != nil {
		// The leader may have granted the lock already. Only its answer says whether
		// the grant or the cancellation came first, so the caller must wait for that.
		f.session.Mutex.Lock()
		r.cancelled = true
		f.session.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_CancelFileLock{CancelFileLock: r.GetId()}})
		f.session.Mutex.Unlock()
		if err := f.session.Wait(context.WithoutCancel(ctx), r.answered); err != nil {
			return nil, err
		}
	}
	return r.reply, nil
}

// weaken applies at once the part of a request that gives something up. The
// leader may pass that on and die before it answers, and the next must not be
// told that this node still has it.
func (f *Table) weaken(l filelock.Lock) {
	if l.Type == filelock.Unlock {
		f.held.Set(l)
		return
	}
	if !f.held.Holds(l.Ino, l.Flock, l.Owner) || !l.Flock && l.Type == filelock.Exclusive {
		return
	}
	for _, own := range slices.Collect(f.held.All()) {
		switch {
		case own.Ino != l.Ino || own.Flock != l.Flock || own.Owner != l.Owner || own.Type == l.Type:
		case l.Type == filelock.Exclusive:
			own.Type = filelock.Unlock // flock drops the old lock before it converts
			f.held.Set(own)
		case own.Start <= l.Start && l.End <= own.End:
			f.held.Set(l)
		}
	}
}

func (f *Table) post(r *fileRequest) {
	f.session.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_FileLock{FileLock: r.FileLockRequest}})
	if r.cancelled {
		f.session.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_CancelFileLock{CancelFileLock: r.GetId()}})
	}
}

// RepeatRequests sends a new leader the requests that are open, in their first order.
// The caller holds the session's mutex.
func (f *Table) RepeatRequests() {
	for _, id := range slices.Sorted(maps.Keys(f.requests)) {
		f.post(f.requests[id])
	}
}

// Answered takes in the leader's reply to a request.
func (f *Table) Answered(reply *leaderpb.FileLockReply) {
	f.session.Mutex.Lock()
	defer f.session.Mutex.Unlock()
	r := f.requests[reply.GetId()]
	if r == nil {
		return
	}
	delete(f.requests, r.GetId())
	if reply.GetOutcome() == leaderpb.FileLockReply_OK && r.GetKind() != leaderpb.FileLockRequest_TEST {
		f.held.Set(r.GetLock().Lock())
	}
	r.reply = reply
	close(r.answered)
}

// Report returns what the node holds, for a new leader. The caller holds the session's mutex.
func (f *Table) Report() (locks []*leaderpb.FileLock) {
	for l := range f.held.All() {
		locks = append(locks, leaderpb.FromFileLock(l))
	}
	return locks
}
