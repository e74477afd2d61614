package node

import (
	"context"
	"maps"
	"slices"
	"syscall"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/lock/filelock"
)

// A fileRequest is a program's request for a flock or fcntl lock, until the leader answers.
type fileRequest struct {
	*wire.FileLockRequest
	cancelled bool
	reply     *wire.FileLockReply
	answered  chan struct{}
}

// SetFileLock takes, changes or drops a lock. A conflict gives EAGAIN, or with
// wait, waits until ctx ends.
func (n *Node) SetFileLock(ctx context.Context, l filelock.Lock, wait bool) error {
	kind := wire.FileLockRequest_TRY
	if wait {
		kind = wire.FileLockRequest_WAIT
	}
	reply, err := n.requestFileLock(ctx, l, kind)
	if err != nil {
		return err
	}
	switch reply.GetOutcome() {
	case wire.FileLockReply_CONFLICT:
		return syscall.EAGAIN
	case wire.FileLockReply_DEADLOCK:
		return syscall.EDEADLK
	case wire.FileLockReply_CANCELLED:
		return context.Cause(ctx)
	default:
		return nil
	}
}

// TestFileLock returns a lock that stands in the way of l, or one of type
// Unlock. A holder on another node has PID 0.
func (n *Node) TestFileLock(ctx context.Context, l filelock.Lock) (filelock.Lock, error) {
	reply, err := n.requestFileLock(ctx, l, wire.FileLockRequest_TEST)
	other := reply.GetConflict().Lock()
	if other.Owner.Node != n.id.Load() {
		other.PID = 0
	}
	return other, err
}

func (n *Node) requestFileLock(ctx context.Context, l filelock.Lock, kind wire.FileLockRequest_Kind) (*wire.FileLockReply, error) {
	s := &n.locks
	l.Owner.Node = n.id.Load()
	s.mu.Lock()
	if l.Type == filelock.Unlock && !s.fileLocks.Holds(l.Ino, l.Flock, l.Owner) {
		s.mu.Unlock()
		return &wire.FileLockReply{}, nil // every close asks this
	}
	if kind != wire.FileLockRequest_TEST {
		s.weaken(l)
	}
	s.lastRequest++
	r := &fileRequest{
		FileLockRequest: &wire.FileLockRequest{Id: s.lastRequest, Kind: kind, Lock: wire.FromFileLock(l)},
		answered:        make(chan struct{}),
	}
	s.fileRequests[r.GetId()] = r
	s.post(r)
	s.mu.Unlock()

	if n.wait(ctx, r.answered) != nil {
		// The lock may be on its way. Only the leader's answer says which came first.
		s.mu.Lock()
		r.cancelled = true
		s.outbox.Post(&wire.Up{Body: &wire.Up_CancelFileLock{CancelFileLock: r.GetId()}})
		s.mu.Unlock()
		if err := n.wait(n.ctx, r.answered); err != nil {
			return nil, err
		}
	}
	return r.reply, nil
}

// weaken applies at once the part of a request that gives something up. The
// leader may pass that on and die before it answers, and the next must not be
// told that this node still has it.
func (s *lockState) weaken(l filelock.Lock) {
	if l.Type == filelock.Unlock {
		s.fileLocks.Set(l)
		return
	}
	if !s.fileLocks.Holds(l.Ino, l.Flock, l.Owner) || !l.Flock && l.Type == filelock.Exclusive {
		return
	}
	for _, own := range slices.Collect(s.fileLocks.All()) {
		switch {
		case own.Ino != l.Ino || own.Flock != l.Flock || own.Owner != l.Owner || own.Type == l.Type:
		case l.Type == filelock.Exclusive:
			own.Type = filelock.Unlock // flock drops the old lock before it converts
			s.fileLocks.Set(own)
		case own.Start <= l.Start && l.End <= own.End:
			s.fileLocks.Set(l)
		}
	}
}

func (s *lockState) post(r *fileRequest) {
	s.outbox.Post(&wire.Up{Body: &wire.Up_FileLock{FileLock: r.FileLockRequest}})
	if r.cancelled {
		s.outbox.Post(&wire.Up{Body: &wire.Up_CancelFileLock{CancelFileLock: r.GetId()}})
	}
}

func (s *lockState) repeatFileRequests() {
	for _, id := range slices.Sorted(maps.Keys(s.fileRequests)) {
		s.post(s.fileRequests[id])
	}
}

func (n *Node) fileLockAnswered(reply *wire.FileLockReply) {
	s := &n.locks
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.fileRequests[reply.GetId()]
	if r == nil {
		return
	}
	delete(s.fileRequests, r.GetId())
	if reply.GetOutcome() == wire.FileLockReply_OK && r.GetKind() != wire.FileLockRequest_TEST {
		s.fileLocks.Set(r.GetLock().Lock())
	}
	r.reply = reply
	close(r.answered)
}
