package leader

import (
	"context"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/rpc/wire"
)

// Client returns a client for the leader at an address. If that is this
// candidate, the calls that locks and commits wait for skip the network.
func (c *Candidate) Client(address string, remote wire.LeaderClient) wire.LeaderClient {
	if address != c.address {
		return remote
	}
	return localClient{remote, service{candidate: c}}
}

// localClient shares messages between the two ends, neither of which changes one that it has sent or received.
type localClient struct {
	wire.LeaderClient
	service service
}

func (l localClient) Commit(ctx context.Context, in *wire.CommitRequest, _ ...grpc.CallOption) (*wire.CommitReply, error) {
	return l.service.Commit(ctx, in)
}

func (l localClient) GetRoot(ctx context.Context, in *wire.Empty, _ ...grpc.CallOption) (*wire.Root, error) {
	return l.service.GetRoot(ctx, in)
}

func (l localClient) Attend(ctx context.Context, _ ...grpc.CallOption) (wire.Leader_AttendClient, error) {
	ctx, end := context.WithCancelCause(ctx)
	up, down := make(chan *wire.Up), make(chan *wire.Down)
	go func() { end(l.service.Attend(leaderEnd{pipe: pipe[wire.Down, wire.Up]{ctx, down, up}})) }()
	return memberEnd{pipe: pipe[wire.Up, wire.Down]{ctx, up, down}}, nil
}

// A pipe is one end of a session within a process.
type pipe[Out, In wire.Up | wire.Down] struct {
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
		pipe[wire.Up, wire.Down]
		grpc.ClientStream
	}
	leaderEnd struct {
		pipe[wire.Down, wire.Up]
		grpc.ServerStream
	}
)
