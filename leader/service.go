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

func serve[Reply any](s service, call func(*term) (*Reply, error)) (*Reply, error) {
	t := s.candidate.current()
	if t == nil {
		return nil, errNotLeading
	}
	t.members.requests.Add(1)
	return call(t)
}

func (s service) Attend(stream wire.Leader_AttendServer) error {
	_, err := serve(s, func(t *term) (*wire.Empty, error) { return nil, t.serveSession(stream) })
	return err
}

func (s service) Commit(_ context.Context, in *wire.CommitRequest) (*wire.CommitReply, error) {
	return serve(s, func(t *term) (*wire.CommitReply, error) { return t.serveCommit(in) })
}

func (s service) GetRoot(context.Context, *wire.Empty) (*wire.Root, error) {
	return serve(s, func(t *term) (*wire.Root, error) { return t.commits.root.Load(), nil })
}

func (s service) GetStatus(context.Context, *wire.Empty) (*wire.Status, error) {
	return serve(s, (*term).status)
}

func (s service) Sync(ctx context.Context, in *wire.SyncRequest) (*wire.Root, error) {
	return serve(s, func(t *term) (*wire.Root, error) { return t.members.syncAll(ctx, in.GetReturnPools()) })
}

func (s service) IsPinned(ctx context.Context, in *wire.PinQuery) (*wire.PinAnswer, error) {
	return serve(s, func(t *term) (*wire.PinAnswer, error) {
		return t.members.whoHasOpen(ctx, format.MemberID(in.GetMember()), in.GetIno())
	})
}

func (s service) Ask(in *wire.Question, out wire.Leader_AskServer) error {
	_, err := serve(s, func(t *term) (*wire.Empty, error) { return &wire.Empty{}, t.relay.ask(out.Context(), in, out.Send) })
	return err
}

func (s service) GetWaiters(context.Context, *wire.Empty) (*wire.Waiters, error) {
	return serve(s, func(t *term) (*wire.Waiters, error) { return t.relay.listWaiters(), nil })
}

func (s service) Dismiss(_ context.Context, in *wire.Waiters) (*wire.Waiters, error) {
	return serve(s, func(t *term) (*wire.Waiters, error) { return t.relay.dismiss(in), nil })
}

func (s service) GetLockWaits(context.Context, *wire.Empty) (*wire.LockWaits, error) {
	return serve(s, func(t *term) (*wire.LockWaits, error) { return t.members.listLockWaits(), nil })
}

func (s service) Fence(_ context.Context, in *wire.MemberRef) (*wire.Empty, error) {
	return serve(s, func(t *term) (*wire.Empty, error) {
		return &wire.Empty{}, t.fencer.confirmOff(format.MemberID(in.GetMember()), in.GetSelf())
	})
}

func (s service) Grow(_ context.Context, in *wire.GrowRequest) (*wire.Root, error) {
	return serve(s, func(t *term) (*wire.Root, error) {
		var sizes [format.Regions]uint64
		copy(sizes[:], in.GetDeviceBlocks())
		err := t.commits.submit(func() error {
			t.commits.space.grow(sizes)
			return nil
		})
		return t.commits.root.Load(), err
	})
}
