package node

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/internal/volume/pathmon"
)

// retryPause is how long the node waits before it tries again to get what only a leader can give.
const retryPause = 25 * time.Millisecond

// A Link is the node's way to whoever leads. A request waits while there is no
// leader, and is repeated to the next if one fails before it has answered.
type Link struct {
	life   *lifetime
	path   *pathmon.Monitor
	volume *volume.Volume
	roots  *roots
	member atomic.Uint64 // the node's id; 0 until the first leader has given it one

	mu      sync.Mutex
	current *session
	failure error         // why the last session ended, until there is another
	changed chan struct{} // closed and replaced at each set
}

func (l *Link) set(s *session, failure error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.current, l.failure = s, failure
	close(l.changed)
	l.changed = make(chan struct{})
}

func (l *Link) lastFailure() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failure
}

// Err says why the node has no leader. It is nil while it is connected to one.
func (l *Link) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	why := l.failure
	if l.current != nil {
		why = context.Cause(l.current.ctx)
		if why == nil {
			return nil
		}
	}
	if l.path.Hung() {
		return pathmon.ErrHung
	}
	if errors.Is(why, context.Canceled) || status.Code(why) == codes.Canceled {
		return errors.New("it has lost touch with the last one")
	}
	return errors.New(cmp.Or(status.Convert(why).Message(), "none has been found yet"))
}

func (l *Link) awaitSession(ctx context.Context) (*session, error) {
	for {
		l.mu.Lock()
		s, changed := l.current, l.changed
		l.mu.Unlock()
		if s != nil && s.ctx.Err() == nil {
			return s, nil
		}
		if err := l.life.wait(ctx, changed); err != nil {
			return nil, err
		}
	}
}

// call repeats a request until some leader has answered it. So the request must be safe to repeat.
func call[Reply any](ctx context.Context, l *Link, send func(*session) (*Reply, error)) (*Reply, error) {
	for {
		s, err := l.awaitSession(ctx)
		if err != nil {
			return nil, err
		}
		reply, err := send(s)
		switch {
		case err == nil:
			return reply, nil
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case status.Code(err) == codes.PermissionDenied:
			l.life.fail(ErrExpelled)
			return nil, ErrExpelled
		case status.Code(err) == codes.NotFound:
			return nil, notFound(status.Convert(err).Message())
		case s.ctx.Err() == nil && status.Code(err) != codes.Unavailable:
			return nil, rpc.FromStatus(err)
		}
		if err := l.life.sleep(ctx, retryPause); err != nil {
			return nil, err
		}
	}
}

// notFound is the leader's answer that what was asked for is not there.
type notFound string

func (e notFound) Error() string { return string(e) }

// fetchRoot asks for the leader's last commit.
func (l *Link) fetchRoot(ctx context.Context) (*leaderpb.Root, error) {
	r, err := call(ctx, l, func(s *session) (*leaderpb.Root, error) { return s.GetRoot(ctx, l.roots.logEnd()) })
	l.roots.observe(r)
	return r, err
}

// SyncAll returns once every node has committed what it had.
func (l *Link) SyncAll(ctx context.Context) error { return l.syncAll(ctx, false) }

func (l *Link) syncAll(ctx context.Context, returnPools bool) error {
	r, err := call(ctx, l, func(s *session) (*leaderpb.Root, error) {
		return s.Sync(ctx, &leaderpb.SyncRequest{ReturnPools: returnPools, Have: l.roots.logEnd()})
	})
	l.roots.observe(r)
	return err
}

// Status returns the leader's view of the volume.
func (l *Link) Status(ctx context.Context) (*leaderpb.Status, error) {
	return call(ctx, l, func(s *session) (*leaderpb.Status, error) { return s.GetStatus(ctx, &emptypb.Empty{}) })
}

// LockWaits returns the requests for locks that are held up, on any node, oldest first.
func (l *Link) LockWaits(ctx context.Context) (*leaderpb.LockWaits, error) {
	return call(ctx, l, func(s *session) (*leaderpb.LockWaits, error) { return s.GetLockWaits(ctx, &emptypb.Empty{}) })
}

// Fence tells the leader that a lost member is off.
func (l *Link) Fence(ctx context.Context, id format.MemberID) error {
	_, err := call(ctx, l, func(s *session) (*emptypb.Empty, error) { return s.Fence(ctx, &leaderpb.MemberRef{Member: uint64(id)}) })
	return err
}

// Grow adds to the volume whatever its devices have gained, as this host sees them.
func (l *Link) Grow(ctx context.Context) error {
	req := &leaderpb.GrowRequest{}
	for r := range format.Regions {
		size, err := l.volume.Device(r).Size()
		if err != nil {
			return err
		}
		req.DeviceBlocks = append(req.DeviceBlocks, size)
	}
	r, err := call(ctx, l, func(s *session) (*leaderpb.Root, error) { return s.Grow(ctx, req) })
	l.roots.observe(r)
	return err
}
