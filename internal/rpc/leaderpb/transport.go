package leaderpb

import (
	"context"
	"crypto/tls"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"

	"github.com/scout-archive/scout/internal/rpc"
)

// MaxMessage is the size limit of every message.
const MaxMessage = 16 << 20

// A fixed window spares the pings with which gRPC would measure the link.
const window = 1 << 20

// Dial returns a connection to another node.
func Dial(addr string, trust *tls.Config) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+addr,
		grpc.WithTransportCredentials(credentials.NewTLS(trust)),
		grpc.WithNoProxy(),
		grpc.WithStaticStreamWindowSize(window), grpc.WithStaticConnWindowSize(window),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessage), grpc.MaxCallSendMsgSize(MaxMessage)))
}

// NewServer returns a server that admits only holders of the cluster key.
func NewServer(trust *tls.Config) *grpc.Server {
	return grpc.NewServer(
		grpc.Creds(credentials.NewTLS(trust)),
		grpc.ConnectionTimeout(10*time.Second),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: 30 * time.Second}),
		grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(window),
		grpc.NumStreamWorkers(4),
		grpc.UnaryInterceptor(rpc.SendErrors),
		grpc.MaxRecvMsgSize(MaxMessage), grpc.MaxSendMsgSize(MaxMessage))
}

// An Outbox queues messages for a stream, so that they can be posted in order
// under a mutex without waiting for the network.
type Outbox[M ToLeader | ToMember] struct {
	mu    sync.Mutex
	queue []*M
	ready chan struct{}
}

// NewOutbox returns an empty outbox.
func NewOutbox[M ToLeader | ToMember]() *Outbox[M] { return &Outbox[M]{ready: make(chan struct{}, 1)} }

// Post queues a message. A nil outbox, which stands for no stream, drops it.
func (o *Outbox[M]) Post(m *M) {
	if o == nil {
		return
	}
	o.mu.Lock()
	o.queue = append(o.queue, m)
	o.mu.Unlock()
	select {
	case o.ready <- struct{}{}:
	default:
	}
}

// Run sends messages until ctx ends or send fails.
func (o *Outbox[M]) Run(ctx context.Context, send func(*M) error) error {
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-o.ready:
		}
		o.mu.Lock()
		batch := o.queue
		o.queue = nil
		o.mu.Unlock()
		for _, m := range batch {
			if err := send(m); err != nil {
				return err
			}
		}
	}
}
