package leader

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// service passes members' calls to the current term.
type service struct {
	leaderpb.UnimplementedLeaderServer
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

func (s service) Attend(stream leaderpb.Leader_AttendServer) error {
	_, err := serve(s, func(t *term) (*emptypb.Empty, error) { return nil, t.serveSession(stream) })
	return err
}

func (s service) Commit(_ context.Context, in *leaderpb.CommitRequest) (*leaderpb.CommitReply, error) {
	return serve(s, func(t *term) (*leaderpb.CommitReply, error) { return t.serveCommit(in) })
}

func (s service) GetRoot(_ context.Context, have *leaderpb.LogPosition) (*leaderpb.Root, error) {
	return serve(s, func(t *term) (*leaderpb.Root, error) { return t.commits.root.Load().since(have), nil })
}

func (s service) GetStatus(context.Context, *emptypb.Empty) (*leaderpb.Status, error) {
	return serve(s, (*term).status)
}

func (s service) Sync(ctx context.Context, in *leaderpb.SyncRequest) (*leaderpb.Root, error) {
	return serve(s, func(t *term) (*leaderpb.Root, error) {
		synced, err := t.members.syncAll(ctx, in.GetReturnPools())
		if err != nil {
			return nil, err
		}
		return synced.since(in.GetHave()), nil
	})
}

func (s service) WhoHasOpen(ctx context.Context, in *leaderpb.OpenQuery) (*leaderpb.OpenAnswer, error) {
	return serve(s, func(t *term) (*leaderpb.OpenAnswer, error) {
		return t.members.whoHasOpen(ctx, format.MemberID(in.GetMember()), in.GetIno())
	})
}

func (s service) Ask(in *leaderpb.Question, out leaderpb.Leader_AskServer) error {
	_, err := serve(s, func(t *term) (*emptypb.Empty, error) {
		return &emptypb.Empty{}, t.relay.ask(out.Context(), in, out.Send)
	})
	return err
}

func (s service) GetWaiters(context.Context, *emptypb.Empty) (*leaderpb.Waiters, error) {
	return serve(s, func(t *term) (*leaderpb.Waiters, error) { return t.relay.listWaiters(), nil })
}

func (s service) CancelWaiters(_ context.Context, in *leaderpb.Waiters) (*leaderpb.Waiters, error) {
	return serve(s, func(t *term) (*leaderpb.Waiters, error) { return t.relay.cancelWaiters(in), nil })
}

func (s service) GetLockWaits(context.Context, *emptypb.Empty) (*leaderpb.LockWaits, error) {
	return serve(s, func(t *term) (*leaderpb.LockWaits, error) { return t.members.listLockWaits(), nil })
}

func (s service) Fence(_ context.Context, in *leaderpb.MemberRef) (*emptypb.Empty, error) {
	return serve(s, func(t *term) (*emptypb.Empty, error) {
		return &emptypb.Empty{}, t.fencer.confirmOff(format.MemberID(in.GetMember()), in.GetSelf())
	})
}

func (s service) Grow(_ context.Context, in *leaderpb.GrowRequest) (*leaderpb.Root, error) {
	return serve(s, func(t *term) (*leaderpb.Root, error) {
		var sizes [format.Regions]uint64
		copy(sizes[:], in.GetDeviceBlocks())
		err := t.commits.submit(func() error {
			t.commits.space.grow(sizes)
			return nil
		})
		return t.commits.root.Load().since(nil), err
	})
}
