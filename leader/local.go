package leader

import (
	"context"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

// Client returns a client for the leader at an address. If that is this
// candidate, the calls that locks and commits wait for skip the network.
func (c *Candidate) Client(address string, remote leaderpb.LeaderClient) leaderpb.LeaderClient {
	if address != c.address {
		return remote
	}
	return localClient{remote, service{candidate: c}}
}

// localClient shares messages between the two ends, neither of which changes one that it has sent or received.
type localClient struct {
	leaderpb.LeaderClient
	service service
}

func (l localClient) Commit(ctx context.Context, in *leaderpb.CommitRequest, _ ...grpc.CallOption) (*leaderpb.CommitReply, error) {
	return l.service.Commit(ctx, in)
}

func (l localClient) GetRoot(ctx context.Context, in *leaderpb.LogPosition, _ ...grpc.CallOption) (*leaderpb.Root, error) {
	return l.service.GetRoot(ctx, in)
}

func (l localClient) Attend(ctx context.Context, _ ...grpc.CallOption) (leaderpb.Leader_AttendClient, error) {
	ctx, end := context.WithCancelCause(ctx)
	up, down := make(chan *leaderpb.ToLeader), make(chan *leaderpb.ToMember)
	go func() {
		end(l.service.Attend(leaderEnd{pipe: pipe[leaderpb.ToMember, leaderpb.ToLeader]{ctx, down, up}}))
	}()
	return memberEnd{pipe: pipe[leaderpb.ToLeader, leaderpb.ToMember]{ctx, up, down}}, nil
}

// A pipe is one end of a session within a process.
type pipe[Out, In leaderpb.ToLeader | leaderpb.ToMember] struct {
	ctx context.Context
	out chan<- *Out
	in  <-chan *In
}

func (p pipe[Out, In]) Send(m *Out) error {
	select {
	case p.out <- m:
		return nil
	case <-p.ctx.Done():
		return context.Cause(p.ctx)
	}
}

func (p pipe[Out, In]) Recv() (*In, error) {
	select {
	case m := <-p.in:
		return m, nil
	case <-p.ctx.Done():
		return nil, context.Cause(p.ctx)
	}
}

// A session uses only Send and Recv.
type (
	memberEnd struct {
		pipe[leaderpb.ToLeader, leaderpb.ToMember]
		grpc.ClientStream
	}
	leaderEnd struct {
		pipe[leaderpb.ToMember, leaderpb.ToLeader]
		grpc.ServerStream
	}
)
