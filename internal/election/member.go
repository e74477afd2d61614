package election

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// member is a connection to one etcd server.
type member struct {
	name  string
	conn  *grpc.ClientConn
	login *pb.AuthenticateRequest // nil without a user
	token atomic.Pointer[string]  // nil until logged in
}

// dial prepares a connection, which is made on first use and remade within
// maxBackoff of the server's return.
func dial(name, address string, maxBackoff time.Duration, options ...grpc.DialOption) (*member, error) {
	options = append(options, grpc.WithNoProxy(), grpc.WithConnectParams(grpc.ConnectParams{
		Backoff:           backoff.Config{BaseDelay: 10 * time.Millisecond, Multiplier: 1.5, Jitter: 0.2, MaxDelay: maxBackoff},
		MinConnectTimeout: 3 * time.Second,
	}))
	conn, err := grpc.NewClient("passthrough:///"+address, options...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &member{name: name, conn: conn}, nil
}

// send runs r on m, and logs in again if etcd has forgotten the session.
func send[T any](ctx context.Context, m *member, r request[T]) (value T, err error) {
	// A member cut off from its quorum then refuses, rather than hangs.
	ctx = metadata.AppendToOutgoingContext(ctx, rpctypes.MetadataRequireLeaderKey, rpctypes.MetadataHasLeader)
	for range 2 {
		var session context.Context
		if session, err = m.authenticate(ctx); err != nil {
			break
		}
		value, err = r(session, m)
		if err = etcdError(err); m.login == nil || !m.sessionExpired(err) {
			break
		}
		m.token.Store(nil)
	}
	return value, err
}

func (m *member) authenticate(ctx context.Context) (context.Context, error) {
	if m.login == nil {
		return ctx, nil
	}
	token := m.token.Load()
	if token == nil {
		reply, err := pb.NewAuthClient(m.conn).Authenticate(ctx, m.login)
		if err = etcdError(err); err != nil && !errors.Is(err, rpctypes.ErrAuthNotEnabled) {
			return nil, err
		}
		token = new(reply.GetToken())
		m.token.Store(token)
	}
	if *token == "" {
		return ctx, nil
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, *token), nil
}

func (m *member) sessionExpired(err error) bool {
	if errors.Is(err, rpctypes.ErrPermissionDenied) {
		// If etcd has only now begun to require a login, it went by our certificate.
		token := m.token.Load()
		return token == nil || *token == ""
	}
	return errors.Is(err, rpctypes.ErrInvalidAuthToken) ||
		errors.Is(err, rpctypes.ErrAuthOldRevision) ||
		errors.Is(err, rpctypes.ErrUserEmpty)
}

// etcdError turns a gRPC status into one of etcd's own errors, if it is one.
func etcdError(err error) error { return rpctypes.Error(err) }

// wrapError names the member, and drops gRPC's wrapping.
func (m *member) wrapError(err error) error {
	err = asAlarm(err)
	if s, ok := status.FromError(err); ok {
		return fmt.Errorf("%s: %s", m.name, s.Message())
	}
	return fmt.Errorf("%s: %w", m.name, err)
}
