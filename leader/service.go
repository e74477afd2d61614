package leader

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
)

// service passes members' calls to the current term.
type service struct {
	wire.UnimplementedLeaderServer
	candidate *Candidate
}

var errNotLeading = status.Error(codes.Unavailable, "this node is not the leader")

func serve[Reply any](s service, call func(*leader) (*Reply, error)) (*Reply, error) {
	l := s.candidate.current()
	if l == nil {
		return nil, errNotLeading
	}
	l.requests.Add(1)
	return call(l)
}

func (s service) Attend(stream wire.Leader_AttendServer) error {
	_, err := serve(s, func(l *leader) (*wire.Empty, error) { return nil, l.attend(stream) })
	return err
}

func (s service) Commit(_ context.Context, in *wire.CommitRequest) (*wire.CommitReply, error) {
	return serve(s, func(l *leader) (*wire.CommitReply, error) { return l.commitFor(in) })
}

func (s service) GetRoot(context.Context, *wire.Empty) (*wire.Root, error) {
	return serve(s, func(l *leader) (*wire.Root, error) { return l.root.Load(), nil })
}

func (s service) GetStatus(context.Context, *wire.Empty) (*wire.Status, error) {
	return serve(s, (*leader).status)
}

func (s service) Sync(ctx context.Context, in *wire.SyncRequest) (*wire.Root, error) {
	return serve(s, func(l *leader) (*wire.Root, error) { return l.syncAll(ctx, in.GetReturnPools()) })
}

func (s service) IsPinned(ctx context.Context, in *wire.PinQuery) (*wire.PinAnswer, error) {
	return serve(s, func(l *leader) (*wire.PinAnswer, error) {
		return l.isPinned(ctx, format.MemberID(in.GetMember()), in.GetIno())
	})
}

func (s service) Ask(in *wire.Question, out wire.Leader_AskServer) error {
	_, err := serve(s, func(l *leader) (*wire.Empty, error) { return &wire.Empty{}, l.ask(out.Context(), in, out.Send) })
	return err
}

func (s service) GetWaiters(context.Context, *wire.Empty) (*wire.Waiters, error) {
	return serve(s, func(l *leader) (*wire.Waiters, error) { return l.listWaiters(), nil })
}

func (s service) Dismiss(_ context.Context, in *wire.Waiters) (*wire.Waiters, error) {
	return serve(s, func(l *leader) (*wire.Waiters, error) { return l.dismiss(in), nil })
}

func (s service) GetLockWaits(context.Context, *wire.Empty) (*wire.LockWaits, error) {
	return serve(s, func(l *leader) (*wire.LockWaits, error) { return l.listLockWaits(), nil })
}

func (s service) Fence(_ context.Context, in *wire.MemberRef) (*wire.Empty, error) {
	return serve(s, func(l *leader) (*wire.Empty, error) {
		return &wire.Empty{}, l.confirm(format.MemberID(in.GetMember()), in.GetSelf())
	})
}

func (s service) Grow(_ context.Context, in *wire.GrowRequest) (*wire.Root, error) {
	return serve(s, func(l *leader) (*wire.Root, error) {
		var sizes [format.Regions]uint64
		copy(sizes[:], in.GetDeviceBlocks())
		err := l.submit(func() error { l.grow(sizes); return nil })
		return l.root.Load(), err
	})
}
