package node

import (
	"context"
	"maps"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/lock/filelock"
)

// FileLocks are the flock and fcntl locks of this node's programs. The leader decides
// every request. The node keeps a copy of what it holds, because the leader has them
// only in memory, and the next one rebuilds its table from the members' copies.
type FileLocks struct {
	life   *lifetime
	stream *stream // its mutex guards the rest
	leader *Link

	held        filelock.Table
	requests    map[uint64]*fileRequest
	lastRequest uint64
}

func newFileLocks(life *lifetime, s *stream, leader *Link) *FileLocks {
	return &FileLocks{life: life, stream: s, leader: leader, requests: map[uint64]*fileRequest{}}
}

// A fileRequest is a program's request for a flock or fcntl lock, until the leader answers.
type fileRequest struct {
	*leaderpb.FileLockRequest
	cancelled bool
	reply     *leaderpb.FileLockReply
	answered  chan struct{}
}

// Set takes, changes or drops a lock. A conflict gives EAGAIN, or with
// wait, waits until ctx ends.
func (f *FileLocks) Set(ctx context.Context, l filelock.Lock, wait bool) error {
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
func (f *FileLocks) Test(ctx context.Context, l filelock.Lock) (filelock.Lock, error) {
	reply, err := f.request(ctx, l, leaderpb.FileLockRequest_TEST)
	other := reply.GetConflict().Lock()
	if other.Owner.Node != f.leader.member.Load() {
		other.PID = 0
	}
	return other, err
}

func (f *FileLocks) request(ctx context.Context, l filelock.Lock, kind leaderpb.FileLockRequest_Kind) (*leaderpb.FileLockReply, error) {
	l.Owner.Node = f.leader.member.Load()
	f.stream.mu.Lock()
	if l.Type == filelock.Unlock && !f.held.Holds(l.Ino, l.Flock, l.Owner) {
		f.stream.mu.Unlock()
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
	f.stream.mu.Unlock()

	if f.life.wait(ctx, r.answered) != nil {
		// The leader may have granted the lock already. Only its answer says whether
		// the grant or the cancellation came first, so the caller must wait for that.
		f.stream.mu.Lock()
		r.cancelled = true
		f.stream.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_CancelFileLock{CancelFileLock: r.GetId()}})
		f.stream.mu.Unlock()
		if err := f.life.wait(f.life.ctx, r.answered); err != nil {
			return nil, err
		}
	}
	return r.reply, nil
}

// weaken applies at once the part of a request that gives something up. The
// leader may pass that on and die before it answers, and the next must not be
// told that this node still has it.
func (f *FileLocks) weaken(l filelock.Lock) {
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

func (f *FileLocks) post(r *fileRequest) {
	f.stream.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_FileLock{FileLock: r.FileLockRequest}})
	if r.cancelled {
		f.stream.outbox.Post(&leaderpb.ToLeader{Body: &leaderpb.ToLeader_CancelFileLock{CancelFileLock: r.GetId()}})
	}
}

// repeatRequests sends a new leader the requests that are open, in their first order.
// The caller holds the stream's mutex.
func (f *FileLocks) repeatRequests() {
	for _, id := range slices.Sorted(maps.Keys(f.requests)) {
		f.post(f.requests[id])
	}
}

// answered takes in the leader's reply to a request.
func (f *FileLocks) answered(reply *leaderpb.FileLockReply) {
	f.stream.mu.Lock()
	defer f.stream.mu.Unlock()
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

// report returns what the node holds, for a new leader. The caller holds the stream's mutex.
func (f *FileLocks) report() (locks []*leaderpb.FileLock) {
	for l := range f.held.All() {
		locks = append(locks, leaderpb.FromFileLock(l))
	}
	return locks
}
