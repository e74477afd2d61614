package admin

import (
	"context"
	"errors"
	"io"
	"iter"
	"net"
	"path/filepath"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/access/fuse/fusedev"
)

// maxAnswer is far above batchBytes, because a single path has no limit.
const maxAnswer = 64 << 20

var (
	errNoDaemon = errors.New("no scoutd serves this mount; mount it again")
	errGone     = errors.New("scoutd stopped before it had answered; see its log")
)

// A Conn is a connection to the scoutd of one mount. Its errors are plain text, fit to print.
type Conn struct {
	ControlClient
	rpc *grpc.ClientConn
}

// Dial connects to the scoutd that serves a mount.
func Dial(mount fusedev.Info) (*Conn, error) {
	socket, err := connect(mount)
	if err != nil {
		return nil, err
	}
	if err := greet(socket, mount); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	// One connection only: a daemon that comes later may serve another volume.
	once := make(chan net.Conn, 1)
	once <- socket
	close(once)
	rpc, err := grpc.NewClient("passthrough:///scoutd",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if conn, ok := <-once; ok {
				return conn, nil
			}
			return nil, errGone
		}),
		grpc.WithTransportCredentials(insecure.NewCredentials()), // greet has checked the peer
		grpc.WithPerRPCCredentials(mountState{readOnly: mount.ReadOnly}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxAnswer)),
		grpc.WithUnaryInterceptor(plainErrors),
		grpc.WithIdleTimeout(0),
	)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	rpc.Connect()
	return &Conn{NewControlClient(rpc), rpc}, nil
}

func connect(mount fusedev.Info) (*net.UnixConn, error) {
	for _, dir := range socketDirs(mount.Owner) {
		conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: filepath.Join(dir, socketName(mount.Major, mount.Minor))})
		if err == nil {
			return conn, nil
		}
	}
	return nil, errNoDaemon
}

// DaemonPID returns the process that serves a mount, even if it is frozen. It
// is 0 if that process is outside the caller's PID namespace.
func DaemonPID(mount fusedev.Info) (int, error) {
	conn, err := connect(mount)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	daemon, err := peerUser(conn)
	if err != nil {
		return 0, err
	}
	return daemon.pid, nil
}

// Close ends the connection, and any request on it.
func (c *Conn) Close() error { return c.rpc.Close() }

func plainErrors(ctx context.Context, method string, request, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, o ...grpc.CallOption) error {
	return plain(invoke(ctx, method, request, reply, conn, o...))
}

func plain(err error) error {
	switch s := status.Convert(err); s.Code() {
	case codes.OK:
		return nil
	case codes.Unavailable:
		return errGone
	case codes.Canceled:
		return context.Canceled
	default:
		return errors.New(s.Message())
	}
}

// Receive yields the answers of a streaming call, and stops after the first error.
func Receive[T any](stream grpc.ServerStreamingClient[T], err error) iter.Seq2[*T, error] {
	return func(yield func(*T, error) bool) {
		for err == nil {
			var answer *T
			if answer, err = stream.Recv(); err == nil && !yield(answer, nil) {
				return
			}
		}
		if !errors.Is(err, io.EOF) {
			yield(nil, plain(err))
		}
	}
}
